//! The OO7 benchmark of Carey, DeWitt and Naughton: a `design` database, a job to `build` it, and
//! one to `traverse` it.
//!
//! It departs from the benchmark in two ways. Connections are stored in their atomic parts. And a
//! traversal is many transactions, which workers share, since one could not write a medium database.

mod build;
mod design;
#[cfg(test)]
mod tests;
mod traverse;
