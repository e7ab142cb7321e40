//! The classic text commands.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Store,
    Delete,
    Touch,
    Count,
    Stats,
}
