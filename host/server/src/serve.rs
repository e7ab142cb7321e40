//! The life of a node's process: start, serve, hand over, stop.

use crate::admission::Admission;
use crate::driver::{self, Driver, Mailboxes};
use crate::envelope::Task;
use crate::folder::{ADMIN_TOKEN, CLUSTER_KEY, Folder, Membership};
use crate::host::ServerHost;
use crate::http::{HttpFrontend, StartupResponder};
use crate::listen::{Addresses, Listeners};
use crate::memcache::MemcacheFrontend;
use crate::peer::{self, Credentials, Links, Local, SendBudget};
use crate::storage::{Room, Storage};
use crate::telemetry::Telemetry;
use crate::threads::{ShardThreads, side_runtime};
use crate::tls::Certificate;
use crate::{Settings, secret};
use anyhow::{Context, Result};
use atoll_cluster::catalog::{Catalog, TokenHash};
use atoll_cluster::{Control, Node, Start};
use atoll_runtime::priority;
use atoll_txn::Cluster;
use futures_util::future::OptionFuture;
use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{sleep, timeout};

const POLL_TIME: Duration = Duration::from_millis(20);
/// For what is watched for as long as the node runs.
const SLOW_POLL_TIME: Duration = Duration::from_millis(250);
const HANDOVER_TIME: Duration = Duration::from_secs(3);
/// The log has everything, so a checkpoint that takes longer is not waited for.
const CHECKPOINT_TIME: Duration = Duration::from_secs(5);

/// Makes room for the descriptors of `max_connections` on both ports. Call it before any thread
/// starts: from then on, each doubling of Linux's table of them stalls an `accept` for some 10 ms.
pub fn reserve_descriptors(settings: &Settings) {
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let highest = files
        .maximum
        .unwrap_or(u64::MAX)
        .saturating_sub(1)
        .min(2 * settings.max_connections as u64);
    drop(fcntl_dupfd_cloexec(std::io::stderr(), highest as i32));
}

/// Runs a node until it gets SIGTERM or SIGINT, or is removed from its cluster.
pub fn serve(settings: Settings) -> Result<()> {
    // A thread that died alone would leave the rest serving from state that nobody keeps up.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));

    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder =
        if cores == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    // A write that has finished must not wait behind many tasks, each of which may run a batch.
    builder.global_queue_interval(2);
    let runtime = builder.worker_threads(cores).thread_name("worker").enable_all().build()?;
    let result = runtime.block_on(run(&settings, cores));
    runtime.shutdown_background();
    result
}

async fn run(settings: &Settings, cores: usize) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop = pin!(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    let hangups = signal(SignalKind::hangup())?;
    let tls = Certificate::load(settings)?;
    tokio::spawn(reload_on_hangup(hangups, tls.clone()));
    let mut folder = Folder::open(&settings.data)?;
    let Listeners { http, peers, memcache, bound, advertised } =
        Listeners::bind(settings, &folder)?;
    let starting = StartupResponder::open(&http, tls.clone())?;

    let room = Room::new(&settings.data, settings.disk_reserve);
    let (admin, credentials) = secrets(settings, &folder, &advertised)?;
    folder.save_addresses(&serde_json::to_string(&bound)?)?;
    let member = tokio::select! {
        member = membership(settings, &mut folder, &credentials, &advertised) => member?,
        () = &mut stop => return Ok(()),
    };

    let id = member.node;
    let parts = Parts { local: Local { credentials, member }, admin, advertised, room, peers };
    let (driver, tasks) = start_node(settings, &mut folder, parts).await?;
    let admission =
        Admission::start(settings, &driver.cluster, admin, driver.cluster.config().cores);
    let compiled = folder.path("compiled");
    let telemetry = Telemetry::start(settings, driver.clone())?;
    let host = ServerHost::new(
        settings,
        driver.clone(),
        admission.clone(),
        telemetry.clone(),
        compiled,
        cores,
    )?;
    let service = host.serve(settings, tasks);
    crate::scale::start(settings, driver.cluster.clone(), &folder)?;
    crate::backup::start_schedule(settings, driver.cluster.clone());
    starting.close().await;
    let http = TcpListener::from_std(http)?;
    let http = HttpFrontend::open(
        settings,
        admission.clone(),
        service.clone(),
        telemetry.clone(),
        http,
        tls.clone(),
    );
    tracing::info!("node {id} serves {}, and its peers at {}", bound.url, bound.peer);
    let memcache = memcache.map(TcpListener::from_std).transpose()?;
    let memcache = memcache.map(|listener| {
        MemcacheFrontend::open(settings, admission, service, telemetry.clone(), listener, tls)
    });
    if let Some(address) = &bound.memcache {
        tracing::info!("node {id} serves memcached clients at {address}");
    }

    tokio::select! {
        () = &mut stop => {
            tracing::info!("stopping");
            driver.control(Control::begin_stop);
            let handover = timeout(HANDOVER_TIME, until(&driver, POLL_TIME, |it| !it.can_hand_over()));
            _ = tokio::join!(handover, http.drain_connections());
        }
        () = until(&driver, SLOW_POLL_TIME, |it| it.is_removed()) => {
            tracing::info!("node {id} has been removed from the cluster; to use this machine again, empty its data folder");
        }
    }
    let closing = memcache.as_ref().map(|memcache| memcache.close(settings.request_timeout));
    tokio::join!(http.close(settings.request_timeout), OptionFuture::from(closing));
    let checkpoint = timeout(CHECKPOINT_TIME, until(&driver, POLL_TIME, |it| !it.checkpoint()));
    _ = tokio::join!(checkpoint, telemetry.flush());
    tracing::info!("stopped");
    // The other threads may still be writing, so the folder stays locked until the process ends.
    std::mem::forget(folder);
    Ok(())
}

async fn reload_on_hangup(mut hangups: Signal, certificate: Option<Arc<Certificate>>) {
    while hangups.recv().await.is_some() {
        let Some(certificate) = certificate.clone() else {
            tracing::info!("SIGHUP changes nothing, as `tls_cert` is not set");
            continue;
        };
        let reloading = tokio::task::spawn_blocking(move || certificate.reload());
        match reloading.await.map_err(Into::into).flatten() {
            Ok(()) => tracing::info!("read `tls_cert` and `tls_key` again"),
            Err(error) => tracing::error!("the old certificate stays in use: {error:#}"),
        }
    }
}

async fn until(driver: &Arc<Driver>, pause: Duration, holds: impl Fn(&mut Control) -> bool) {
    while !driver.control(&holds) {
        sleep(pause).await;
    }
}

/// The admin token's hash, if this node has its own, and the means to talk to peers.
fn secrets(
    settings: &Settings,
    folder: &Folder,
    advertised: &Addresses,
) -> Result<(Option<TokenHash>, Credentials)> {
    let is_founding = folder.identity.member.is_none() && settings.join.is_empty();
    let find = |given: &Option<String>, file: &str| -> Result<Option<String>> {
        let found = given.clone().or(folder.read(file)?).filter(|secret| !secret.is_empty());
        if found.is_some() || !is_founding {
            return Ok(found);
        }
        let made = secret::generate();
        folder.write(file, &made)?;
        tracing::info!("made {}", folder.path(file).display());
        Ok(Some(made))
    };
    let admin =
        find(&settings.admin_token, ADMIN_TOKEN)?.map(|token| secret::hash(token.as_bytes()));
    let key = find(&settings.cluster_key, CLUSTER_KEY)?.with_context(|| {
        format!("this node needs the cluster's key: set ATOLL_CLUSTER_KEY to the text of `{CLUSTER_KEY}` in a member's data folder")
    })?;
    if folder.identity.member.is_none() {
        folder.write(CLUSTER_KEY, &key)?;
    }
    Ok((admin, Credentials::new(&key, advertised.peer.clone())?))
}

/// Founds or joins a cluster, unless the folder is in one.
async fn membership(
    settings: &Settings,
    folder: &mut Folder,
    credentials: &Credentials,
    advertised: &Addresses,
) -> Result<Membership> {
    let name = &folder.identity.name;
    let member = match &folder.identity.member {
        Some(member) => return Ok(member.clone()),
        None if settings.join.is_empty() => {
            Membership { cluster: name.clone(), node: Catalog::FOUNDER }
        }
        None => peer::join(credentials, &settings.join, name, &advertised.url).await?,
    };
    folder.identity.member = Some(member.clone());
    folder.save_identity()?;
    Ok(member)
}

struct Parts {
    local: Local,
    admin: Option<TokenHash>,
    advertised: Addresses,
    room: Room,
    peers: std::net::TcpListener,
}

async fn start_node(
    settings: &Settings,
    folder: &mut Folder,
    parts: Parts,
) -> Result<(Arc<Driver>, UnboundedReceiver<Task>)> {
    let Parts { local, admin, advertised, room, peers } = parts;
    let (storage, queues, images, checkpoint) = Storage::open(folder, &room, settings)?;
    let me = local.member.node;
    let founding =
        admin.filter(|_| me == Catalog::FOUNDER).map(|admin| (folder.identity.name.clone(), admin));
    let start = Start {
        me,
        seed: u64::from_le_bytes(secret::random()),
        hash_key: u128::from_le_bytes(secret::random()),
        images,
        checkpoint,
        founding,
    };
    let node = Node::new(settings.cluster(advertised.url, advertised.peer), driver::now(), start);
    let node = node.context("the checkpoint is damaged")?;
    let is_alone = node.catalog().members.len() == 1;

    let mailboxes = Mailboxes::new(node.parts().count());
    let cluster = Cluster::new(node, settings.limits(), mailboxes.clone());
    let (tasks, to_run) = unbounded_channel();
    let runtime = side_runtime("peers")?;
    let threads = ShardThreads::start(cluster.config())?;
    let budget = SendBudget::of_memory(settings.memory);
    let driver = Arc::new_cyclic(|driver: &Weak<Driver>| Driver {
        links: Links::new(local, cluster.clone(), driver.clone(), runtime.clone(), budget),
        cluster,
        mailboxes,
        threads,
        storage: queues,
        tasks,
    });
    if is_alone {
        // It was meant to join, and founded a cluster of its own on an earlier start.
        peer::introduce(&driver.links, &settings.join).await?;
    }
    storage.start(&driver, room)?;
    runtime.spawn(async { priority::wake_promptly() });
    driver.start(&runtime);
    let _inside = runtime.enter();
    runtime.spawn(peer::listen(driver.links.clone(), TcpListener::from_std(peers)?));
    runtime.spawn(peer::reintroduce(driver.links.clone(), settings.join.clone()));

    Ok((driver, to_run))
}
