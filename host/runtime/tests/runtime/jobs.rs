//! Workers: how they share the processor, and what is theirs alone.

use crate::handmade::{module, store};
use crate::node::{FOREVER, Guest, Node, owner, time_limit};
use crate::space::Space;
use atoll_model::guest::{Output, Request, WorkerContext, WorkerIdentity};
use atoll_model::job::{LockMode, LogLevel};
use atoll_model::{Code, Error, Format, Hint, Level, Name, Payload, Result, TenantId};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::future::ready;
use std::time::{Duration, Instant};
use tokio::task::JoinHandle;

/// The context of a job's only worker.
struct Alone {
    identity: WorkerIdentity,
    trouble: Trouble,
}

enum Trouble {
    None,
    /// So many of its first transactions lose their snapshots.
    Losses(u32),
    /// The first snapshot to be confirmed turns out to be out of date.
    Stale,
}

fn done<'a>() -> Request<'a, ()> {
    Box::pin(ready(Ok(())))
}

impl Alone {
    fn validate<'a>(&mut self) -> Request<'a, ()> {
        if !matches!(self.trouble, Trouble::Stale) {
            return done();
        }
        self.trouble = Trouble::None;
        Box::pin(ready(Err(Error::retry())))
    }
}

impl WorkerContext<Box<Space>> for Alone {
    fn identity(&self) -> &WorkerIdentity {
        &self.identity
    }

    fn allow_local_commits(&mut self, _: bool) {}

    fn begin(&mut self, _: Level) -> Request<'_, Box<Space>> {
        let mut space = Box::<Space>::default();
        if let Trouble::Losses(left @ 1..) = &mut self.trouble {
            (space.failure, *left) = (Some(Error::retry()), *left - 1);
        }
        Box::pin(ready(Ok(space)))
    }

    fn commit(&mut self, _: Box<Space>) -> Request<'_, ()> {
        done()
    }

    fn abandon(&mut self, _: Box<Space>) -> Request<'_, ()> {
        self.validate()
    }

    fn confirm<'a>(&'a mut self, _: &'a mut Box<Space>) -> Request<'a, ()> {
        self.validate()
    }

    fn wait(&mut self, _: Box<Space>) -> Request<'_, ()> {
        Box::pin(std::future::pending())
    }

    fn hint<'a>(&self, _: &'a mut Box<Space>, _: Name<'a>, _: Hint) -> Request<'a, ()> {
        done()
    }

    fn sync(&mut self) -> Request<'_, ()> {
        done()
    }

    fn barrier(&mut self, _: u32) -> Request<'_, ()> {
        done()
    }

    fn lock(&mut self, _: Vec<u8>, _: LockMode, _: Duration) -> Request<'_, bool> {
        Box::pin(ready(Ok(true)))
    }

    fn unlock(&mut self, _: Vec<Vec<u8>>) -> Request<'_, ()> {
        done()
    }

    fn progress(&mut self, _: u64, _: u64) {}

    fn log(&mut self, _: LogLevel, _: &str, elsewhere: Output) {
        elsewhere();
    }
}

fn work(
    node: &Node,
    guest: &Guest,
    job: &'static str,
    args: Value,
    trouble: Trouble,
) -> JoinHandle<Result<Value>> {
    let (runtime, module) = (node.runtime.clone(), guest.module.clone());
    let identity = WorkerIdentity {
        job: "1".into(),
        index: 0,
        count: 1,
        incarnation: 1,
        scratch: "1/".into(),
    };
    tokio::spawn(async move {
        let argument = &Payload { format: Format::Json, body: args.to_string().into() };
        let (origin, context) = (crate::node::origin(job), Box::new(Alone { identity, trouble }));
        let result = runtime.work(&module, origin, argument, 8 << 20, context).await?;
        Ok(serde_json::from_slice(&result.body).unwrap())
    })
}

#[tokio::test]
async fn a_function_that_uses_a_jobs_import_is_stopped_and_told_why() {
    let import = r#"(import "atoll:space/jobs@0.1.0" "begin" (func $begin (param i32)))"#;
    let wasm = module(import, "(call $begin (i32.const 0))");
    let guest = Node::new().upload(owner(1, 1), wasm).await.unwrap();
    let error = guest.call("f", Value::Null).await.unwrap_err();
    assert!(error.code == Code::GuestTrap && error.message.contains("only a job may"), "{error}");
}

#[tokio::test]
async fn a_worker_whose_read_is_lost_keeps_its_memory_and_runs_the_transaction_again() {
    let node = Node::new();
    let probe = node.deploy(1, "probe").await;
    // The first loss falls on a transaction that only writes, and so never notices.
    let watch =
        work(&node, &probe, "watch", json!({"key": "k", "timeout_ms": 2_000}), Trouble::Losses(3));
    assert_eq!(watch.await.unwrap(), Ok(json!({"value": null, "looks": 3})));
}

#[tokio::test]
async fn a_wait_does_not_time_out_on_what_was_read_in_an_old_snapshot() {
    let node = Node::new();
    let probe = node.deploy(1, "probe").await;
    let watch = async |timeout_ms: u32, trouble| {
        let args = json!({"key": "k", "timeout_ms": timeout_ms});
        let watched = work(&node, &probe, "watch", args, trouble).await.unwrap();
        watched.map(|it| it["looks"].clone()).map_err(|error| error.code)
    };
    assert_eq!(watch(0, Trouble::None).await, Ok(json!(1)));
    assert_eq!(watch(0, Trouble::Stale).await, Ok(json!(2)));
    assert_eq!(watch(500, Trouble::Stale).await, Ok(json!(2)));
}

#[tokio::test]
async fn a_worker_that_waits_for_no_time_on_an_old_snapshot_starts_over() {
    let imports = r#"(import "atoll:space/jobs@0.1.0" "begin" (func $begin (param i32)))
        (import "atoll:space/jobs@0.1.0" "wait" (func $wait (param i32 i64) (result i32)))"#;
    let kind = store(20, &[3]) + &store(32, &[u32::from_le_bytes(*b"fjob")]);
    let items = format!("{imports} (func $describing {kind})");
    let body = "(call $begin (i32.const 0)) (call $wait (i32.const 1) (i64.const 0)) unreachable";
    let node = Node::new();
    let guest = node.upload(owner(1, 1), module(&items, body)).await.unwrap();
    for (trouble, code) in [(Trouble::None, Code::GuestTrap), (Trouble::Stale, Code::Retry)] {
        let worked = work(&node, &guest, "f", Value::Null, trouble).await.unwrap();
        assert_eq!(worked.unwrap_err().code, code);
    }
}

#[tokio::test]
async fn a_worker_that_traps_on_an_old_snapshot_starts_over() {
    let import = r#"(import "atoll:space/jobs@0.1.0" "begin" (func $begin (param i32)))"#;
    let kind = store(20, &[3]) + &store(32, &[u32::from_le_bytes(*b"fjob")]);
    let items = format!("{import} (func $describing {kind})");
    let (node, wasm) = (Node::new(), module(&items, "(call $begin (i32.const 0)) unreachable"));
    let guest = node.upload(owner(1, 1), wasm).await.unwrap();
    for (trouble, code) in [(Trouble::None, Code::GuestTrap), (Trouble::Stale, Code::Retry)] {
        let worked = work(&node, &guest, "f", Value::Null, trouble).await.unwrap();
        assert_eq!(worked.unwrap_err().code, code);
    }
}

#[tokio::test]
async fn spinning_workers_leave_other_tenants_their_turns_and_none_runs_while_throttled() {
    let node = Node::with(time_limit(FOREVER), 64);
    let (greedy, modest) = (node.deploy(1, "probe").await, node.deploy(2, "probe").await);
    let spins: Vec<_> =
        (0..20).map(|_| work(&node, &greedy, "misbehave", json!("spin"), Trouble::None)).collect();
    let charged = || Vec::from_iter(node.runtime.take_cpu().iter().map(|used| used.0.0));
    let call = async |iterations: u64| {
        modest.call("busy", json!({"key": "n", "iterations": iterations})).await.unwrap();
    };
    call(50_000_000).await;
    charged();
    // A call that ends may do so before a worker has had a turn, so this one does not end.
    let mut during_a_call = BTreeSet::new();
    let watch = async {
        while during_a_call.len() < 2 {
            tokio::time::sleep(Duration::from_millis(1)).await;
            during_a_call.extend(charged());
        }
    };
    tokio::select! {
        () = call(u64::MAX) => panic!("an endless call has ended"),
        _ = tokio::time::timeout(Duration::from_secs(60), watch) => {}
    }
    assert_eq!(Vec::from_iter(during_a_call), [1, 2]);
    node.runtime.throttle(TenantId(1), Instant::now() + Duration::from_secs(600));
    charged();
    call(50_000_000).await;
    assert_eq!(charged(), [2]);
    assert!(spins.iter().all(|spin| !spin.is_finished()));
}
