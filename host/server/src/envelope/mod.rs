//! What nodes send each other, and what the driver hands on to the worker threads.

pub mod cursor;
pub mod survey;

use atoll_cluster::Forwarded;
use atoll_cluster::message::{Class, Message};
use atoll_model::NodeId;
use serde::{Deserialize, Serialize};
use survey::Note;

/// What one node sends another. Any may be lost.
#[derive(Serialize, Deserialize)]
pub enum Envelope {
    /// For the cluster core.
    Message(Message),
    /// For the service.
    Service(atoll_service::Message),
    /// A question about tenants' counts or lines, or its answer.
    Survey(Note),
}

impl Envelope {
    pub fn class(&self) -> Class {
        match self {
            Self::Message(message) => message.class(),
            Self::Service(_) => Class::Data,
            Self::Survey(_) => Class::Bulk,
        }
    }
}

/// Work from other nodes for the worker threads.
pub enum Task {
    Run(Forwarded),
    Service(NodeId, atoll_service::Message),
    Survey(NodeId, Note),
}
