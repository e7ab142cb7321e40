//! Atoll's side of a turn, off the clock: a sample is stored before it, and read back after it.

use super::sample::{Object, Sample};
use super::table::{Interface, Language, Operation, Row};
use super::{client, guests};
use crate::bench::atoll::{self, Tenant};
use crate::load::txn::Connection;
use crate::stage::Stage;
use anyhow::Result;
use atoll_client::api::SpaceOptions;
use atoll_client::{Space, Upload};
use atoll_testkit::Cluster;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

const TENANT: &str = "survey";
/// The space that a restore makes.
pub const COPY: &str = "survey/copy";
const OBJECTS_PER_TXN: usize = 1000;

/// One node with its default settings, and a durable space with the guests.
pub struct Node {
    cluster: Cluster,
    main: Target,
}

/// A space, and what drivers need to reach it.
#[derive(Clone)]
pub struct Target {
    pub tenant: Tenant,
    /// As `TENANT/SPACE`.
    pub name: String,
    pub binary: PathBuf,
    pub memcache: String,
    /// For a backup, or a command's input.
    pub file: PathBuf,
}

impl Node {
    /// It gets only the guests that these rows need, as some take long to compile.
    pub async fn start(stage: &Stage, folder: &Path, rows: &[Row]) -> Result<Self> {
        let name = format!("{TENANT}/main");
        let settings = [("memcache_listen", "127.0.0.1:0"), ("memcache_space", &name)];
        let cluster = atoll::start(stage, &folder.join("atoll"), 1, &settings).await?;
        let tenant = Tenant::create(&cluster, TENANT, SpaceOptions::default()).await?;
        let module = |row: &Row| match row.interface {
            Interface::Sdk(language) => guests::module(language),
            Interface::WasiKeyValue | Interface::WasiHttp => guests::STANDARDS,
            _ => guests::module(Language::Rust),
        };
        for module in BTreeSet::from_iter(rows.iter().map(module)) {
            stage.deploy(&tenant.space, module).await?;
        }
        let (binary, memcache) = (stage.binary()?, cluster.nodes[0].memcache().into());
        let main = Target { tenant, name, binary, memcache, file: folder.join("file") };
        Ok(Self { cluster, main })
    }

    pub fn pids(&self) -> Vec<u32> {
        atoll::pids(&self.cluster)
    }

    /// Gives a space that has the sample.
    pub async fn prepare(&self, operation: Operation, sample: &Sample) -> Result<Target> {
        let mut target = self.main.clone();
        if matches!(operation, Operation::Backup | Operation::Restore) {
            target.name = format!("{TENANT}/source");
            target.vacate(&target.name).await?;
            target.tenant =
                Tenant::with_space(&self.cluster, TENANT, "source", SpaceOptions::default())
                    .await?;
        }
        store(&mut target.connect().await?, sample).await?;
        if operation == Operation::Restore {
            client::back_up(&target).await?;
        }
        Ok(target)
    }
}

impl Target {
    pub fn space(&self) -> &Space {
        &self.tenant.space
    }

    pub async fn connect(&self) -> Result<Connection> {
        Connection::open(self.tenant.requests(0)?, self.space().path()).await
    }

    /// Gives a space that does not exist, or no longer.
    pub async fn vacate(&self, name: &str) -> Result<Space> {
        let space = self.space().client().space(name)?;
        match space.destroy().await {
            Err(error) if error.code() != "not_found" => Err(error.into()),
            _ => Ok(space),
        }
    }

    /// What the operation has left of the sample.
    pub async fn read_back(&self, operation: Operation, sample: &Sample) -> Result<Vec<Object>> {
        let mut space = self.space().clone();
        match operation {
            Operation::Enqueue => return self.take_schedules().await,
            Operation::Restore => space = space.client().space(COPY)?,
            Operation::Backup => {
                space = self.vacate(COPY).await?;
                space.restore(Upload::file(&self.file).await?).await?;
            }
            _ => {}
        }
        let mut connection = Connection::open(self.tenant.requests(0)?, space.path()).await?;
        let mut values = Vec::new();
        for objects in sample.objects.chunks(OBJECTS_PER_TXN) {
            objects.iter().for_each(|object| connection.get(object.key.as_bytes()));
            connection.commit().await?;
            connection.results(|results| {
                values.extend(results.iter().map(|it| it.value.unwrap_or_default().to_vec()));
                Ok(())
            })?;
        }
        Ok(sample.with_values(values))
    }

    /// Cancels all schedules, and gives their ids and arguments.
    async fn take_schedules(&self) -> Result<Vec<Object>> {
        let mut found = Vec::new();
        for schedule in self.space().schedules().await? {
            self.space().cancel_schedule(&schedule.id).await?;
            found.push(Object { key: schedule.id, value: schedule.args.get().into() });
        }
        Ok(found)
    }
}

/// Sets the objects, and gives the time of the transactions alone.
pub async fn store(connection: &mut Connection, sample: &Sample) -> Result<Duration> {
    let mut time = Duration::ZERO;
    for objects in sample.objects.chunks(OBJECTS_PER_TXN) {
        objects.iter().for_each(|object| connection.set(object.key.as_bytes(), &object.value));
        time += connection.commit().await?;
    }
    Ok(time)
}
