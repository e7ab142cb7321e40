//! A space's file system, from outside the cluster. It needs only a token and the public routes.
//!
//! `remote` runs the operations of [`atoll_fs`] as transactions over HTTP. A `volume` adds what lasts
//! longer than one: open files, locks and a session. `fuse` shows a volume to the kernel, and `copy`
//! moves whole files without one.
//!
//! All of it blocks, so it is for threads that are not the async runtime's.

mod copy;
mod fuse;
mod grace;
mod process;
mod remote;
mod session;
mod volume;

pub use copy::{download, upload};
pub use fuse::{Mount, Options};
pub use remote::Remote;
pub use session::{collect, unlink};
