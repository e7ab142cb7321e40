//! The runtime against real guests. `scripts/build-guests` makes those.

mod calls;
mod fairness;
mod faults;
mod handmade;
mod jobs;
mod logs;
mod node;
mod pristine;
mod space;
mod uploads;
