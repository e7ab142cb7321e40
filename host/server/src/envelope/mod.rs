//! What nodes send each other, and what the driver hands on to the door's threads.

pub mod cursor;
pub mod job;
pub mod survey;

use atoll_cluster::message::{Class, Message};
use atoll_cluster::{Forwarded, SpaceRef};
use atoll_model::NodeId;
use job::Memo;
use serde::{Deserialize, Serialize};
use survey::Note;

/// What one node sends another. Any may be lost.
#[derive(Serialize, Deserialize)]
pub enum Envelope {
    /// For the cluster core.
    Message(Message),
    /// A hint to compile a module before its first call.
    Deployed { space: SpaceRef, module: String },
    /// Between a job's supervisor and the nodes of its workers.
    Job(Memo),
    /// A question about tenants' counts or lines, or its answer.
    Survey(Note),
}

impl Envelope {
    pub fn class(&self) -> Class {
        match self {
            Self::Message(message) => message.class(),
            Self::Deployed { .. } | Self::Job(_) => Class::Data,
            Self::Survey(_) => Class::Bulk,
        }
    }
}

/// Work from other nodes for the door's threads.
pub enum Errand {
    Run(Forwarded),
    /// A module has been deployed, and may soon be called here.
    Prepare(SpaceRef, String),
    Job(NodeId, Memo),
    Survey(NodeId, Note),
}
