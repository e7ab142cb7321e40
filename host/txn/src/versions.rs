//! The versions that leave this crate: those of the lane, plus the space's [`VersionOffset`].
//!
//! Cells, snapshots and commits have the lane's own. The offset is added to an object's metadata, and
//! to the version with which a transaction ends.

use crate::{Cluster, Transaction};
use atoll_model::{Code, Error, Result, SpaceId, Version, VersionOffset};

impl Cluster {
    /// A space's offset. [`Code::Retry`] means that this node's catalog does not have the space yet.
    pub fn version_offset(&self, space: SpaceId) -> Result<VersionOffset> {
        let catalog = self.catalog();
        match catalog.spaces.get(&space) {
            Some(found) => Ok(found.version_offset),
            None if catalog.is_deleted(space) => {
                Err(Error::not_found("the space has been deleted"))
            }
            None => Err(Error::retry()),
        }
    }

    /// As [`Self::version_offset`], but it waits for a catalog that has the space.
    pub(crate) async fn await_version_offset(&self, space: SpaceId) -> Result<VersionOffset> {
        match self.version_offset(space) {
            Err(error) if error.code == Code::Retry => {
                Box::pin(self.refresh_catalog()).await?;
                self.version_offset(space)
            }
            found => found,
        }
    }
}

impl Transaction {
    /// Whether the space has reached `version`. A higher one is of another space.
    pub fn has_reached(&mut self, version: Version) -> Result<bool> {
        let latest = self.0.reached.max(self.0.cells.snapshot.version);
        Ok(version <= self.public_version(latest)?)
    }

    /// The version that is shown for one of the lane.
    pub(crate) fn public_version(&mut self, version: Version) -> Result<Version> {
        Ok(self.version_offset()?.to_public(version))
    }

    /// Most attempts need none, so it is looked up only here.
    pub(crate) fn version_offset(&mut self) -> Result<VersionOffset> {
        let offset = match self.0.version_offset {
            Some(offset) => offset,
            None => {
                let found = self.0.cells.cluster.version_offset(self.space().id);
                // If the space has been deleted, the next attempt says so.
                self.0.cells.is_lost |= found.is_err();
                *self.0.version_offset.insert(found.map_err(|_| Error::retry())?)
            }
        };
        Ok(offset)
    }
}
