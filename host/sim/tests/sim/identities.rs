//! Spaces' identities, and the versions that go with them.

use crate::{Stage, TIMINGS, set};
use atoll_cluster::catalog::{Catalog, Command};
use atoll_cluster::{Config, SpaceRef};
use atoll_model::{NodeId, SpaceIdentity, Version};
use atoll_sim::{Completion, Operation, Sim};
use atoll_txn::Cluster;
use futures_util::future::try_join_all;

/// Waits until every running node has an identity for each space, and gives them if they agree.
fn agreed_identities(sim: &mut Sim, spaces: usize) -> Vec<SpaceIdentity> {
    let seen = sim.until("all know the identities", |sim| {
        let of_node = |node| {
            let node = sim.world.cluster(node)?;
            let known = Vec::from_iter(node.catalog().spaces.values().filter_map(|it| it.identity));
            (known.len() == spaces).then_some(known)
        };
        sim.world.running().into_iter().map(of_node).collect::<Option<Vec<_>>>()
    });
    let mut seen = seen.unwrap();
    seen.dedup();
    assert_eq!(seen.len(), 1, "{seen:?}");
    seen.remove(0)
}

#[test]
fn all_nodes_agree_on_lasting_identities_for_spaces_that_were_logged_without() {
    let mut all = Vec::new();
    for seed in 0..TIMINGS {
        let mut sim = Sim::new(seed, Config::default(), 3).unwrap();
        // As in a log of a release without identities, no command comes between them.
        let commands = [0, 1].map(|index| {
            let mut command = Sim::put_space(index, None, None);
            if let Command::PutSpace { identity, .. } = &mut command {
                *identity = None;
            }
            command
        });
        let log_both = async move |cluster: Cluster| {
            try_join_all(commands.map(|it| cluster.command(it))).await
        };
        sim.on(Catalog::FOUNDER, log_both).unwrap();
        // The founder leads the coordinator, so another has to finish what it has begun.
        sim.world.crash(Catalog::FOUNDER);
        let identities = agreed_identities(&mut sim, 2);

        sim.world.nodes().into_iter().for_each(|node| sim.world.crash(node));
        sim.heal();
        sim.join().unwrap();
        sim.insist(Sim::put_space(0, Some(1), None)).unwrap();
        assert_eq!(agreed_identities(&mut sim, 2), identities);
        for identity in identities {
            assert!(!all.contains(&identity), "{identity} is given twice");
            all.push(identity);
        }
    }
}

#[test]
fn no_version_of_one_space_lies_among_those_of_another() {
    let Stage { mut sim, space, .. } = Stage::new(0, Config::default(), 3, 0);
    let spaces = [space, sim.add_space(0).unwrap()];
    let write_through_each_node = |space: SpaceRef| -> Vec<Version> {
        let write = |node| match sim.call(node, space, Operation::new([set(1)])).unwrap() {
            Completion::Done(version, _) => version,
            completion => panic!("{completion:?}"),
        };
        (1..=3).map(NodeId).map(write).collect()
    };
    let [one, other] = spaces.map(write_through_each_node);
    assert!(one.is_sorted() && other.is_sorted(), "{one:?} {other:?}");
    assert!(one[0].index().abs_diff(other[0].index()) > 1_000_000, "{one:?} {other:?}");
    sim.verify().unwrap();
}
