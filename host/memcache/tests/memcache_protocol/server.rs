//! The least server that the protocols can run on.

use atoll_memcache::{Credentials, Decoder, Encoder, MAX_LINE, Op, Reply};
use atoll_model::item::{Effect, Item, Moment, Outcome, Request};
use atoll_model::{Code, Error, Result};
use bytes::{Bytes, BytesMut};
use std::collections::HashMap;

pub const MAX_ITEM: usize = 32;
/// The clock stands still at 1,000,000,000 s.
const NOW_MS: u64 = 1_000_000_000_000;
/// Any request for this key fails, with a message that looks like more replies.
const BROKEN: &str = "broken";

pub struct Server {
    decoder: Decoder,
    encoder: Encoder,
    input: BytesMut,
    items: HashMap<Bytes, Item>,
    /// Versions count the changes, from 1.
    changes: u64,
    pub must_log_in: bool,
}

impl Server {
    pub fn new() -> Self {
        Self {
            decoder: Decoder::new(MAX_ITEM),
            encoder: Encoder::default(),
            input: BytesMut::new(),
            items: HashMap::new(),
            changes: 0,
            must_log_in: false,
        }
    }

    /// The replies to what these bytes complete. A close shows as `<close>`.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut output = Vec::new();
        self.input.extend_from_slice(bytes);
        while let Some(command) = self.decoder.decode(&mut self.input) {
            let command = if self.must_log_in { command.before_login() } else { command };
            let closes = command.op == Op::Close;
            let answer = self.answer(command.op);
            self.encoder.encode(&command.format, answer.as_ref(), || NOW_MS, &mut output);
            output.extend_from_slice(if closes { b"<close>" } else { b"" });
        }
        assert!(self.input.len() < MAX_LINE, "the decoder waits with {}", self.input.len());
        assert!(self.decoder.awaited() <= MAX_ITEM + 2);
        output
    }

    fn answer(&mut self, op: Op) -> Result<Reply> {
        match op {
            Op::Item(request) if request.key == BROKEN => {
                return Err(Error::unavailable("no\r\nEND\r\n"));
            }
            Op::Item(request) => return Ok(Reply::Item(self.act(request))),
            Op::Stats(group) => return Ok(Reply::Stats(vec![("group", format!("{group:?}"))])),
            Op::Refuse { error, .. } => return Err(error),
            Op::Login(Credentials { user, password }) => {
                if user != b"ann" || password != b"secret" {
                    return Err(Error::new(Code::Unauthorized, "who?"));
                }
                self.must_log_in = false;
            }
            Op::Flush(delay) if delay.time_ms(NOW_MS) <= Some(NOW_MS) => self.items.clear(),
            Op::Flush(_) | Op::ResetStats | Op::Nothing | Op::Close => {}
        }
        Ok(Reply::Done)
    }

    fn act(&mut self, Request { key, action }: Request) -> Outcome {
        let mut found = self.items.get(&key).cloned();
        found.iter_mut().filter(|_| !action.needs_value()).for_each(|item| item.value.clear());
        let moment = Moment { now_ms: NOW_MS, version: self.changes + 1, max_item: MAX_ITEM };
        let (effect, outcome) = action.decide(found, moment);
        self.changes += u64::from(effect != Effect::None);
        match effect {
            Effect::None => {}
            Effect::Put(meta, value) => {
                self.items
                    .insert(key, Item { meta, size: value.len() as u64, value, ..Item::default() });
            }
            Effect::Describe(meta) => self.items.get_mut(&key).unwrap().meta = meta,
            Effect::Remove => _ = self.items.remove(&key).unwrap(),
        }
        outcome
    }
}

/// Holds a conversation twice: with each request in one piece, and a byte at a time.
#[track_caller]
pub fn converse(table: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) {
    for piece in [usize::MAX, 1] {
        let mut server = Server::new();
        for (request, reply) in table {
            let said: Vec<_> =
                request.as_ref().chunks(piece).flat_map(|it| server.feed(it)).collect();
            let shown = |bytes: &[u8]| bytes.escape_ascii().to_string();
            assert_eq!(shown(&said), shown(reply.as_ref()), "to {:.300}", shown(request.as_ref()));
        }
    }
}
