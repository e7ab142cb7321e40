//! Typed views of a space. Values are stored as JSON, so other languages and `atoll get` read them.

mod counters;
mod id;
mod json;
mod key;
mod map;
mod single;
mod unnamed;

pub use counters::Counters;
pub use id::Id;
pub use key::Key;
pub use map::Map;
pub use single::Single;
