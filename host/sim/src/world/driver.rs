//! Does for a simulated node what the server's driver does for a real one, in an order that the seed
//! picks.
//!
//! Each part of a node has ticks of its own. With several shards, a part that is woken, or whose write
//! is synced, is now and then stepped only a little later, so that the others' steps come between.

use super::disk::DAMAGE;
use super::events::{Event, Happening};
use super::process::Process;
use super::{Machine, Spindle, World};
use atoll_cluster::{CheckpointWrite, Input, LogWrite, Part, TICK_MS};
use atoll_model::{NodeId, codec};
use atoll_txn::Reactor;
use std::hash::Hash;
use std::mem::discriminant;

/// One such step in this many is put off, by up to this long.
const DEFERRED_ONE_IN: u8 = 4;
const DEFERRED_US: u64 = 400;

/// The node that an event is for, and whether a client's request has caused it.
#[derive(Clone, Copy)]
struct Cause {
    node: NodeId,
    is_requested: bool,
}

impl World {
    pub(super) fn deliver(&mut self, event: Event) {
        let (id, now_us) = (event.node, self.now_us);
        let is_for =
            |it: &&mut Machine| it.process.is_some() && event.run.is_none_or(|run| run == it.run);
        let Some(machine) = self.machines.get_mut(&id).filter(is_for) else {
            // A dead process refuses connections, and a dead machine says nothing.
            if let Happening::Message(from, _) = event.what
                && self.rng.bool()
            {
                self.schedule(1_000, from, false, Happening::Unreachable(id));
            }
            return;
        };
        if let Some(backlog) = &mut machine.backlog {
            return backlog.push(event);
        }
        let is_disk =
            matches!(event.what, Happening::Synced | Happening::Flushed | Happening::Read(_));
        if is_disk && machine.disk.stalled_until_us > now_us {
            return self.events.push(machine.disk.stalled_until_us, event);
        }

        let _span = tracing::info_span!("node", %id, ms = now_us / 1_000).entered();
        (now_us, id, discriminant(&event.what)).hash(&mut self.trace);
        let (time, cause) =
            (machine.time(now_us), Cause { node: id, is_requested: event.is_requested });
        let process = self.running_process(id);
        process.env.set_time(now_us);
        *process.reactor.time.lock() = time;
        self.handle(cause, event.what);
        self.run_tasks(cause);
        self.start_disk_writes(cause);
        if self.machine(id).exits_at_us.is_some_and(|at_us| at_us <= now_us) {
            self.destroy(id);
        }
    }

    fn handle(&mut self, cause: Cause, what: Happening) {
        let machine = self.machines.get_mut(&cause.node).expect("it exists");
        let cluster = &machine.process.as_ref().expect("it runs").cluster;
        match what {
            Happening::Work => {}
            Happening::Timer(sender) => _ = sender.send(()),
            Happening::Step(part, input) => {
                if let Some(Input::Tick) = input.as_deref() {
                    let delay_us = TICK_MS * 1_000 + self.rng.u64(..500);
                    self.schedule(
                        delay_us,
                        cause.node,
                        false,
                        Happening::Step(part, Some(Input::Tick.into())),
                    );
                }
                self.step(cause, part, input.map(|it| *it));
            }
            Happening::Message(from, message) => {
                discriminant(&*message).hash(&mut self.trace);
                tracing::trace!("from {from}: {message:?}");
                let part = cluster.recipient(&message);
                self.step(cause, part, Some(Input::Message(from, *message)));
            }
            Happening::ServiceMessage(from, message) => {
                tracing::trace!("from {from}: {message:?}");
                self.running_process(cause.node).service.handle_message(from, *message);
            }
            Happening::Unreachable(other) => {
                cluster.control().handle_unreachable(other);
                self.step(cause, Part::CONTROL, None);
            }
            Happening::Synced => {
                let mut synced = machine.disk.sync_frame();
                if self.acknowledges_queued_writes {
                    let early = |it: &mut LogWrite| LogWrite {
                        part: it.part,
                        sequence: std::mem::take(&mut it.sequence),
                        records: Vec::new(),
                    };
                    synced.extend(machine.disk.queued.iter_mut().map(early));
                }
                for write in synced.into_iter().filter(|it| it.sequence > 0) {
                    self.step_soon(cause, write.part, Some(Input::Written(write.sequence)));
                }
            }
            Happening::Flushed => {
                let (disk, mut control) = (&mut machine.disk, cluster.control());
                match disk.unsynced_write.take().expect("it began") {
                    CheckpointWrite::Flush(mut flush) => {
                        let flushed = disk.flush(&mut flush, &mut self.rng);
                        control.handle_disk_space(disk.space(), None);
                        control.handle_flushed(flushed.ok_or((flush, DAMAGE.into())));
                    }
                    CheckpointWrite::Compaction { .. } => {
                        let damage = disk.compact(&mut self.rng);
                        control.handle_disk_space(disk.space(), None);
                        control.handle_compacted(damage);
                    }
                }
                drop(control);
                self.step(cause, Part::CONTROL, None);
            }
            Happening::Read(read) => {
                // A flush may begin and end before the node hears of it.
                let loaded = Input::Loaded(read.id, machine.disk.load(read.space, &read.load));
                let late_us =
                    if self.weather.spindle.is_some() { 0 } else { self.disk_time_us(10) };
                self.follow(cause, late_us, Happening::Step(read.part, Some(loaded.into())));
            }
        }
    }

    /// Runs the tasks, and steps the parts that they wake, until neither can go on.
    fn run_tasks(&mut self, cause: Cause) {
        loop {
            let process = self.running_process(cause.node);
            process.run_tasks();
            let mut woken: Vec<_> =
                std::mem::take(&mut *process.reactor.woken.lock()).into_iter().collect();
            let (timers, messages) =
                (process.env.take_timers(), process.service.host().take_messages());
            for (to, message) in messages {
                self.send_service_message(cause, to, &message);
            }
            for (delay_us, sender) in timers {
                self.schedule(delay_us, cause.node, false, Happening::Timer(sender));
            }
            if woken.is_empty() {
                return;
            }
            self.rng.shuffle(&mut woken);
            woken.into_iter().for_each(|part| self.step_soon(cause, part, None));
        }
    }

    /// It meets the same network as the core's messages, unless it stays on its node.
    fn send_service_message(&mut self, cause: Cause, to: NodeId, message: &atoll_service::Message) {
        let delays_us = match cause.node {
            from if from == to => [Some(0), None],
            from if self.network.carries(from, to, message) => {
                self.weather.delays_us(&mut self.rng)
            }
            _ => return,
        };
        let bytes = codec::encode(message);
        for delay_us in delays_us.into_iter().flatten() {
            let copy = codec::decode(&bytes).expect("a message decodes");
            self.schedule(delay_us, to, false, Happening::ServiceMessage(cause.node, copy));
        }
    }

    fn step_soon(&mut self, cause: Cause, part: Part, input: Option<Input>) {
        let shards = self.running_process(cause.node).cluster.config().shards;
        if shards > 1 && self.rng.u8(..DEFERRED_ONE_IN) == 0 {
            let delay_us = self.rng.u64(..DEFERRED_US);
            self.follow(cause, delay_us, Happening::Step(part, input.map(Box::new)));
        } else {
            self.step(cause, part, input);
        }
    }

    /// Steps a part, and carries off what it wants sent, stored or run.
    fn step(&mut self, cause: Cause, part: Part, input: Option<Input>) {
        let mut output = std::mem::take(&mut self.output);
        let is_gathering = self.rng.f64() < self.weather.gathering;
        let machine = self.machines.get_mut(&cause.node).expect("it exists");
        let process = machine.process.as_mut().expect("it runs");
        let is_written = matches!(input, Some(Input::Written(_)));
        process.cluster.step(part, input, || process.reactor.now(), is_gathering, &mut output);

        match output.write.take() {
            Some(write) => machine.disk.queue(write, self.now_us),
            None if is_written => _ = machine.disk.unsynced_us.remove(&part),
            None => {}
        }
        process.has_flush_steps |= std::mem::take(&mut output.has_flush_steps);
        output.forwarded.drain(..).for_each(|forwarded| process.serve(forwarded));
        if std::mem::take(&mut output.wakes_shards) {
            process.reactor.woken.lock().extend(process.cluster.shard_parts());
        }
        if part == Part::CONTROL && process.cluster.control().is_removed() {
            machine.exits_at_us.get_or_insert(self.now_us + self.config.request_timeout_ms * 1_000);
        }
        for read in output.reads.drain(..) {
            let delay_us =
                self.spin(cause.node, |it| it.read_us).unwrap_or_else(|| self.disk_time_us(1));
            self.follow(cause, delay_us, Happening::Read(read.into()));
        }
        for (to, message) in output.messages.drain(..) {
            self.send(cause.node, to, cause.is_requested, message.into());
        }
        self.output = output;
    }

    fn start_disk_writes(&mut self, cause: Cause) {
        if self.machine(cause.node).disk.start_frame() {
            let delay_us = self.disk_time_us(1);
            self.follow(cause, delay_us, Happening::Synced);
        }
        let process = self.running_process(cause.node);
        if !process.has_flush_steps {
            return;
        }
        let mut control = process.cluster.control();
        let write = control.poll_flush();
        process.has_flush_steps = control.has_flush_steps();
        drop(control);
        if let Some(write) = write {
            let cells = match &write {
                CheckpointWrite::Flush(flush) => flush.cells.len() as u64,
                CheckpointWrite::Compaction { .. } => 0,
            };
            self.machine(cause.node).disk.unsynced_write = Some(write);
            let spun_us = self.spin(cause.node, |spindle| cells * spindle.cell_us);
            let delay_us = spun_us.unwrap_or_else(|| self.disk_time_us(10));
            self.follow(cause, delay_us, Happening::Flushed);
        }
    }

    fn follow(&mut self, cause: Cause, delay_us: u64, what: Happening) {
        self.schedule(delay_us, cause.node, cause.is_requested, what);
    }

    fn machine(&mut self, node: NodeId) -> &mut Machine {
        self.machines.get_mut(&node).expect("it exists")
    }

    fn running_process(&mut self, node: NodeId) -> &mut Process {
        self.machine(node).process.as_mut().expect("it runs")
    }

    fn disk_time_us(&mut self, slowness: u64) -> u64 {
        slowness * self.rng.u64(self.weather.sync_us.clone())
    }

    /// Queues work for a machine's spindle, if the weather has those, and gives how long it waits.
    fn spin(&mut self, node: NodeId, time_us: impl FnOnce(Spindle) -> u64) -> Option<u64> {
        let (spindle, disk) = (self.weather.spindle?, &mut self.machines.get_mut(&node)?.disk);
        disk.busy_until_us = disk.busy_until_us.max(self.now_us) + time_us(spindle);
        Some(disk.busy_until_us - self.now_us)
    }
}
