//! The cursors of listings. Each ends with a mark of the space that gave it, so that no listing goes
//! on in another space of the same name, and passes for one of a single space.

use atoll_cluster::SpaceRef;
use atoll_model::{Code, Error, Result, VersionOffset};
use atoll_txn::Cluster;

/// Makes and reads the cursors of one space.
pub struct Cursors(VersionOffset);

impl Cursors {
    pub fn of(cluster: &Cluster, space: SpaceRef) -> Result<Self> {
        cluster.version_offset(space.id).map(Self)
    }

    pub fn malformed() -> Error {
        Error::invalid("the cursor is not one that a listing gave")
    }

    /// The cursor for a listing's next position, if it has one.
    pub fn encode(&self, position: Option<String>) -> Option<String> {
        position.map(|position| format!("{position}.{}", self.0))
    }

    /// The position in a client's cursor. It is empty at the start.
    pub fn decode(&self, cursor: Option<Vec<u8>>) -> Result<String> {
        let Some(cursor) = cursor.filter(|it| !it.is_empty()) else { return Ok(String::new()) };
        let (position, mark) = (str::from_utf8(&cursor).ok())
            .and_then(|text| text.rsplit_once('.'))
            .ok_or_else(Self::malformed)?;
        if mark != self.0.to_string() {
            let message = "the cursor is of another space, such as one that had this name before; \
                           list again from the start";
            return Err(Error::new(Code::TooFarBehind, message));
        }
        Ok(position.into())
    }
}
