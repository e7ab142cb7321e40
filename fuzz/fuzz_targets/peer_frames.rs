//! Frames from another node, the cluster's messages in them, and what Raft is given of those.
//!
//! A part is the payload of one frame.

#![no_main]

#[allow(dead_code)]
#[path = "../../host/server/src/peer/frame.rs"]
mod frame;
#[allow(dead_code)]
#[path = "../../host/cluster/src/message/group.rs"]
mod message;
#[allow(dead_code)]
#[path = "../../host/cluster/src/group/wire.rs"]
mod wire;

use atoll_cluster::RaftMessage;
use atoll_cluster::message::{Answer, Message, Question};
use atoll_fuzz::input::{RAW, join, parts, pieces};
use atoll_fuzz::{decode_stably, samples};
use atoll_model::{LaneId, codec};
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use tokio::io::{AsyncRead, ReadBuf};

atoll_fuzz::fuzzer!(check, seeds);

fn check(input: &[u8]) -> bool {
    let (mut stream, mut sent, mut is_sound) = (Vec::new(), Vec::new(), true);
    for (tag, payload) in parts(input) {
        if tag != RAW {
            stream.extend((payload.len() as u32).to_be_bytes());
            stream.extend(crc32fast::hash(payload).to_be_bytes());
        }
        stream.extend(payload);
        let message = if is_sound && tag != RAW { decode_stably(payload) } else { None };
        is_sound = message.is_some();
        if let Some(Message::Raft { message, .. }) = &message {
            check_raft(message);
        }
        sent.extend(message.iter().map(codec::encode));
    }
    let (received, fault) = receive(vec![&stream]);
    assert!(received.starts_with(&sent), "a frame before any damage is lost");
    assert_eq!(receive(pieces(&stream)), (received, fault));
    is_sound
}

/// The conversion to Raft's types and back loses nothing but the order of members.
fn check_raft(message: &RaftMessage) {
    let mut ours: message::RaftMessage = codec::decode(&codec::encode(message)).unwrap();
    let back = message::RaftMessage::from_raft(ours.clone().into_raft()).expect("it may be sent");
    if let Some(base) = &mut ours.base {
        base.voters.sort();
        base.learners.sort();
    }
    assert_eq!(codec::encode(&back), codec::encode(&ours));
}

/// The messages, encoded anew, and what ended the connection.
fn receive(pieces: Vec<&[u8]>) -> (Vec<Vec<u8>>, String) {
    let mut socket = Socket(pieces.into_iter().rev().collect());
    let (mut reader, mut received) = (frame::Reader::new(frame::MAX_BYTES), Vec::new());
    loop {
        let next = pin!(reader.next::<Message>(&mut socket));
        match next.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(message)) => received.push(codec::encode(&message)),
            Poll::Ready(Err(error)) => return (received, format!("{error:#}")),
            Poll::Pending => unreachable!("the socket never waits"),
        }
    }
}

/// Gives one piece a read, the last first.
struct Socket<'a>(Vec<&'a [u8]>);

impl AsyncRead for Socket<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let piece = self.0.pop().unwrap_or_default();
        let (given, left) = piece.split_at(piece.len().min(buffer.remaining()));
        buffer.put_slice(given);
        self.0.extend((!left.is_empty()).then_some(left));
        Poll::Ready(Ok(()))
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let (lane, id) = (LaneId(1), 2);
    let mut messages = samples::<Message>(600);
    // These have too many variants to be met by chance.
    messages.extend(samples(40).into_iter().map(|message| Message::Raft { lane, message }));
    let ask = |question: Question| Message::Ask { lane, id, question };
    messages.extend(samples(800).into_iter().map(ask));
    let answer = |answer: Answer| Message::Answer { lane, id, answer: Ok(answer) };
    messages.extend(samples(80).into_iter().map(answer));
    let part = |message: &Message| (b'M', codec::encode(message));
    messages.chunks(2).map(|pair| join(pair.iter().map(part))).collect()
}
