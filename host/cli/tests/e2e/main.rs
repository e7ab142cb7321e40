//! End-to-end tests: real `atoll` processes, real sockets and real guests.
//!
//! Run `scripts/build-guests` first. Each test has a cluster of its own on free loopback ports. One
//! that fails quotes its nodes' logs and keeps their folder. `--nocapture` shows what is measured.

mod harness;

mod access;
mod addresses;
mod administration;
mod autoscaler;
mod backups;
mod caches;
mod command;
mod console;
mod deploy;
mod dev;
mod failover;
mod fixtures;
mod fs;
mod full_disk;
mod guests;
mod idempotency;
mod imports;
mod jobs;
mod languages;
mod limits;
mod listing;
mod locks;
mod memcache;
mod modules;
mod objects;
mod openapi;
mod operations;
mod partitions;
mod protocols;
mod quotas;
mod regions;
mod ring;
mod rogues;
mod runs;
mod schedules;
mod semantics;
mod serve;
mod shares;
mod standards;
mod storage;
mod streams;
mod suspension;
mod telemetry;
mod tier;
mod time;
mod tls;
mod tutorial;
mod watches;
