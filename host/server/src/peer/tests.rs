//! Links between two nodes, over sockets on loopback.

use super::frame::{self, Reader};
use super::handshake::Incoming;
use super::*;
use crate::folder::Membership;
use atoll_cluster::message::{Class, Found, Message};
use atoll_model::{Cell, LaneId, Version};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

const SENDER: NodeId = NodeId(1);
const RECEIVER: NodeId = NodeId(2);

/// A directory that has one address for every node.
struct OneAddress(String);

#[async_trait]
impl Directory for OneAddress {
    fn address_of(&self, _: NodeId) -> Option<String> {
        Some(self.0.clone())
    }

    fn is_ready(&self) -> bool {
        true
    }

    fn handle_introduction(&self, _: NodeId) {}

    async fn add_node(&self, _: String, _: String, _: String) -> Result<Applied> {
        unreachable!("no node joins")
    }
}

/// An envelope from a node, or with `None` the news that it is unreachable.
type Event = (NodeId, Option<Envelope>);

impl Inbox for UnboundedSender<Event> {
    fn deliver(&self, from: NodeId, envelopes: Drain<'_, Envelope>) {
        envelopes.for_each(|envelope| _ = self.send((from, Some(envelope))));
    }

    fn handle_unreachable(&self, peer: NodeId) {
        _ = self.send((peer, None));
    }
}

struct Peer {
    links: Arc<Links>,
    events: UnboundedReceiver<Event>,
    _inbox: Arc<dyn Inbox>,
}

/// A sender, a receiver, and the receiver's port, on which nothing accepts yet.
async fn pair() -> (Peer, Peer, TcpListener) {
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = port.local_addr().unwrap().to_string();
    let peer = |node| {
        let credentials = Credentials::new("key", address.clone()).unwrap();
        let local = Local { credentials, member: Membership { cluster: "test".into(), node } };
        let (inbox, events) = unbounded_channel::<Event>();
        let inbox: Arc<dyn Inbox> = Arc::new(inbox);
        let directory = OneAddress(address.clone());
        let (runtime, budget) = (Handle::current(), SendBudget::of_memory(0));
        let links = Links::new(local, directory, Arc::downgrade(&inbox), runtime, budget);
        Peer { links, events, _inbox: inbox }
    };
    (peer(SENDER), peer(RECEIVER), port)
}

async fn accept(receiver: &Peer, port: &TcpListener) -> Incoming {
    let (local, (stream, _)) = (&receiver.links.local, port.accept().await.unwrap());
    let mut incoming = Incoming::authenticate(local, stream).await.unwrap();
    incoming.answer(local, Ok(None)).await.unwrap();
    incoming
}

fn fetched(id: u64, bytes: usize) -> Envelope {
    let cell = Cell { version: Version::end_of(1), bytes: vec![0; bytes] };
    let found = Some(Found::Cells(vec![Some(cell)]));
    Envelope::Message(Message::Fetched { lane: LaneId(1), id, found, confirmed: Vec::new() })
}

#[tokio::test]
async fn other_classes_overtake_a_full_bulk_queue_that_nobody_reads() {
    let (sender, receiver, port) = pair().await;
    let (page, dropped) = (fetched(0, 1 << 20), DROPPED.get());
    // Of the 14 MiB for data, a link has six of these pages within its half, and one beyond.
    (0..20).for_each(|_| sender.links.send(RECEIVER, &page));
    assert_eq!(DROPPED.get(), dropped + 13);
    let mut bulk = accept(&receiver, &port).await;
    let first: Envelope = Reader::new(frame::MAX_BYTES).next(&mut bulk.stream).await.unwrap();
    assert_eq!(first.class(), Class::Bulk);
    (0..20).for_each(|_| sender.links.send(RECEIVER, &page));

    let control = Envelope::Message(Message::WhoLeads { lane: LaneId(1) });
    for (sent, class) in [(control, Class::Control), (fetched(0, 10), Class::Data)] {
        sender.links.send(RECEIVER, &sent);
        let mut incoming = accept(&receiver, &port).await;
        let first: Envelope = Reader::new(1 << 10).next(&mut incoming.stream).await.unwrap();
        assert_eq!(first.class(), class);
    }
}

#[tokio::test]
async fn frames_that_are_larger_than_the_whole_budget_arrive_with_those_behind_them() {
    let (sender, mut receiver, port) = pair().await;
    tokio::spawn(listen(receiver.links.clone(), port));
    for round in [0, 2] {
        sender.links.send(RECEIVER, &fetched(round, 17 << 20));
        sender.links.send(RECEIVER, &fetched(round + 1, 1 << 20));
        for id in [round, round + 1] {
            let Some((_, Some(Envelope::Message(message)))) = receiver.events.recv().await else {
                panic!("something else has come");
            };
            assert!(matches!(message, Message::Fetched { id: it, .. } if it == id));
        }
    }
}

#[tokio::test]
async fn what_each_thread_sends_in_one_class_arrives_once_and_in_order() {
    const THREADS: u64 = 4;
    const EACH: u64 = 500;
    let (sender, mut receiver, port) = pair().await;
    tokio::spawn(listen(receiver.links.clone(), port));
    for thread in 0..THREADS {
        let links = sender.links.clone();
        std::thread::spawn(move || {
            for id in thread * EACH..(thread + 1) * EACH {
                links.send(RECEIVER, &fetched(id, 10));
            }
        });
    }
    let mut counts = [0; THREADS as usize];
    for _ in 0..THREADS * EACH {
        let Some((SENDER, Some(Envelope::Message(Message::Fetched { id, .. })))) =
            receiver.events.recv().await
        else {
            panic!("something else has come");
        };
        let count = &mut counts[(id / EACH) as usize];
        assert_eq!(id % EACH, *count);
        *count += 1;
    }
}

#[tokio::test]
async fn a_closed_connection_is_reported_and_the_next_envelope_dials_again() {
    let (mut sender, receiver, port) = pair().await;
    for id in 0..2 {
        sender.links.send(RECEIVER, &fetched(id, 10));
        let mut incoming = accept(&receiver, &port).await;
        let first = Reader::new(1 << 10).next(&mut incoming.stream).await.unwrap();
        assert!(matches!(first, Envelope::Message(Message::Fetched { id: it, .. }) if it == id));
        drop(incoming);
        assert!(matches!(sender.events.recv().await, Some((RECEIVER, None))));
    }
}
