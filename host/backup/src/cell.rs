//! What a single cell of a backup may be: only what a tenant's requests could have stored.
//!
//! How cells fit together, in runs and in modules, is for the node to check once it has them all.

use atoll_model::{
    BLOCK_BYTES, CellKey, CellKind, Content, Error, Head, Limits, Marks, Result, RunId, schedule,
};

/// Room for a module's name and what follows it.
const MODULE_KEY_BYTES: usize = 144;
/// What the key of a job's record may have besides a tenant's words.
const JOB_KEY_BYTES: usize = 256;
/// Room for a scheduled call's argument and its error.
const PLAN_BYTES: u64 = 2 * schedule::MAX_ARGUMENT_BYTES as u64;
/// How much of a key a refusal quotes.
const QUOTED_BYTES: usize = 64;

/// Decodes a cell, or checks the key of a deletion.
pub fn check_cell(key: &CellKey, bytes: Option<Vec<u8>>, limits: &Limits) -> Result<Option<Head>> {
    let checked = check_key(key, limits).and_then(|()| {
        let Some(bytes) = bytes else { return Ok(None) };
        let head = Head::decode(bytes).map_err(|_| Error::invalid("it is malformed"))?;
        check_head(key, &head, limits).map(|()| Some(head))
    });
    checked.map_err(|Error { code, message }| {
        let key = key.as_bytes()[..key.as_bytes().len().min(QUOTED_BYTES)].escape_ascii();
        Error::new(code, format!("the backup's cell \"{key}\" is refused: {message}"))
    })
}

fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(otherwise)) }
}

fn check_key(key: &CellKey, limits: &Limits) -> Result<()> {
    if key.is(CellKind::Block) {
        let index = key.rest().get(size_of::<RunId>()..).and_then(|it| it.try_into().ok());
        let index = index
            .map(u32::from_be_bytes)
            .ok_or_else(|| Error::invalid("no block has such a key"))?;
        return limits.check_object(u64::from(index) * BLOCK_BYTES as u64);
    }
    match key.as_run() {
        // Jobs are left out, but their large results remain, for the sweeper to delete.
        Some((_, owner)) if owner.is(CellKind::Job) => {
            require(owner.rest().len() <= limits.max_key + JOB_KEY_BYTES, "its key is too long")
        }
        Some((_, owner)) => check_head_key(&owner, limits),
        None => check_head_key(key, limits),
    }
}

fn check_head_key(key: &CellKey, limits: &Limits) -> Result<()> {
    let length = key.rest().len();
    if key.is(CellKind::Key) {
        limits.check_key(key.rest())
    } else if key.is(CellKind::Id) {
        require(length == size_of::<u64>(), "an id has 8 bytes")
    } else if key.is(CellKind::Code) || key.is(CellKind::Module) {
        require((1..=MODULE_KEY_BYTES).contains(&length), "no module has such a name")
    } else if key.is(CellKind::Schedule) || key.is(CellKind::Timer) {
        schedule::check_id(str::from_utf8(key.rest()).unwrap_or_default())
    } else {
        Err(Error::invalid("a backup has no cells of this kind"))
    }
}

fn check_head(key: &CellKey, head: &Head, limits: &Limits) -> Result<()> {
    let is_object = key.is_object();
    let is_any = |kinds: &[CellKind]| is_object || kinds.iter().any(|&kind| key.is(kind));
    let may_expire = is_any(&[CellKind::Run, CellKind::Schedule, CellKind::Timer]);
    require(is_object || head.marks == Marks::default(), "only an object has marks")?;
    require(
        head.expires_at_ms.is_none_or(|time_ms| may_expire && time_ms < u64::MAX),
        "it cannot have this expiry",
    )?;
    match &head.content {
        Content::Run(run) => {
            require(is_any(&[CellKind::Code, CellKind::Schedule]), "it cannot have blocks")?;
            let is_vast_plan = key.is(CellKind::Schedule) && run.size > PLAN_BYTES;
            require(!is_vast_plan, "no schedule is that large")?;
            limits.check_object(run.size)
        }
        Content::Inline(size) if key.is(CellKind::Run) => {
            let size =
                size.as_slice().try_into().map_err(|_| Error::invalid("it gives no size"))?;
            limits.check_object(u64::from_le_bytes(size))
        }
        Content::Inline(bytes) => {
            require(bytes.len() <= BLOCK_BYTES, "it is larger than a block")?;
            limits.check_object(bytes.len() as u64)
        }
    }
}
