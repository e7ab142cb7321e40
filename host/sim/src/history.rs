//! What clients sent and what they were told, in the order in which it happened.

use crate::{Operation, Seen};
use atoll_cluster::{Outcome, SpaceRef};
use atoll_model::{Code, Error, Version};

/// A call's place in the history.
pub type CallId = usize;

/// What a client knows of its call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Completion {
    /// It is waiting.
    Pending,
    /// It took effect.
    Done(Version, Seen),
    /// The transaction chose to fail, having seen this.
    Refused(Seen),
    /// The cluster says that nothing was done.
    Failed(Error),
    /// The node crashed, or could not tell.
    Unknown,
}

impl Completion {
    /// What the transaction told its client that it saw.
    pub fn seen(&self) -> Option<&Seen> {
        match self {
            Self::Done(_, seen) | Self::Refused(seen) => Some(seen),
            Self::Pending | Self::Failed(_) | Self::Unknown => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Call {
    pub space: SpaceRef,
    pub operation: Operation,
    pub completion: Completion,
    /// Moments on a clock that every start and end of a call advances.
    pub started: u64,
    pub ended: u64,
    /// How many of its tries may have taken effect unseen.
    pub unknown_tries: u32,
}

#[derive(Default)]
pub(crate) struct History {
    pub calls: Vec<Call>,
    clock: u64,
}

impl History {
    pub fn start(&mut self, space: SpaceRef, operation: Operation) -> CallId {
        self.clock += 1;
        let operation = Operation { id: Some(self.calls.len() as u64), ..operation };
        let (completion, started) = (Completion::Pending, self.clock);
        self.calls.push(Call {
            space,
            operation,
            completion,
            started,
            ended: u64::MAX,
            unknown_tries: 0,
        });
        self.calls.len() - 1
    }

    /// Ends a try, which has no outcome if its node crashed.
    pub fn end(&mut self, id: CallId, outcome: Option<Outcome>) {
        self.clock += 1;
        let call = &mut self.calls[id];
        call.ended = self.clock;
        call.completion = match outcome {
            Some(Ok(done)) => Completion::Done(done.version, Seen::from_text(&done.reply)),
            Some(Err(Error { code: Code::Guest(_), message })) => {
                Completion::Refused(Seen::from_text(message.as_bytes()))
            }
            Some(Err(error)) if error.code != Code::OutcomeUnknown && call.unknown_tries == 0 => {
                Completion::Failed(error)
            }
            _ => Completion::Unknown,
        };
        call.unknown_tries += u32::from(call.completion == Completion::Unknown);
        tracing::debug!("call {id} ends: {call:?}");
    }
}
