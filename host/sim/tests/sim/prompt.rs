//! What waits for an event, and so must not wait for a tick or a sweep instead.

use crate::{Stage, TIMINGS};
use atoll_cluster::{Config, SpaceRef, TICK_MS};
use atoll_model::schedule::Plan;
use atoll_model::{Objects, Principal};
use atoll_sim::Sim;
use atoll_txn::{Cluster, body};

/// Schedules a call, and gives the simulated milliseconds until it has been made.
fn time_until_called(stage: &mut Stage, delay_ms: u64) -> u64 {
    let space = stage.space;
    let time = async move |cluster: Cluster| {
        let start_ms = cluster.now().steady_ms;
        let body = body!(|transaction| {
            let (module, function, argument) = ("scripts".into(), "fire".into(), "false".into());
            let (at_ms, principal) = (transaction.now_ms() + delay_ms, Principal::default());
            let plan =
                Plan { module, function, argument, at_ms, every_ms: None, principal, error: None };
            transaction.enqueue("soon", &plan).await
        });
        cluster.transact(space, body).await?;
        while cluster.transact(space, body!(|it| it.plan("soon").await)).await?.0.is_some() {}
        Ok(cluster.now().steady_ms - start_ms)
    };
    stage.sim.on(stage.others[0], time).unwrap()
}

#[test]
fn a_scheduled_call_is_made_at_once_if_it_is_due_and_else_within_a_tick_of_its_time() {
    for seed in 0..TIMINGS {
        let stage = &mut Stage::new(seed, Config::default(), 3, 0);
        stage.sim.deploy(stage.space).unwrap();
        stage.sim.run_for(2_000);
        for delay_ms in [0, 0, 0, 100, 120, 330] {
            let time_ms = time_until_called(stage, delay_ms);
            // A lane's time moves by ticks, so the delay counts from up to one before the start.
            let latest_ms = if delay_ms == 0 { TICK_MS } else { delay_ms + 2 * TICK_MS };
            assert!(
                time_ms + TICK_MS >= delay_ms && time_ms < latest_ms,
                "{time_ms} for {delay_ms}"
            );
        }
    }
}

#[test]
fn the_first_transaction_of_a_new_space_on_a_lone_node_waits_for_no_tick() {
    let stage = &mut Stage::new(0, Config::default(), 1, 0);
    let weather = &mut stage.sim.world.weather;
    (weather.sync_us, weather.gathering) = (200..=200, 0.0);
    let create_and_use = async |cluster: Cluster| {
        let start_ms = cluster.now().steady_ms;
        for index in 1..=20 {
            cluster.command(Sim::put_space(index, None, None)).await?;
            let (id, space) = cluster.catalog().spaces.get_max().cloned().unwrap();
            let space = SpaceRef { id, lane: space.lane };
            cluster.transact(space, body!(|it| it.put(b"first", Vec::new()))).await?;
        }
        Ok((cluster.now().steady_ms - start_ms) / 20)
    };
    let mean_ms = stage.sim.on(stage.leader, create_and_use).unwrap();
    assert!(mean_ms < TICK_MS / 10, "{mean_ms}");
}
