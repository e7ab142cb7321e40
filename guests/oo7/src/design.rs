//! The database. A module has a manual and a tree of assemblies. Each leaf of that, a base assembly,
//! uses some composite parts. A composite part has a document and a graph of atomic parts.
//!
//! Only the module has a key. All else is found by following ids.

use atoll_sdk::{Id, Map};
use serde::{Deserialize, Serialize};

pub const MODULES: Map<str, Module> = Map::new("oo7/");
/// The name of a database that is given none.
pub const MAIN: &str = "main";

pub const COMPOSITES: u32 = 500;
pub const LEVELS: u32 = 7;
pub const ASSEMBLIES_PER_ASSEMBLY: u32 = 3;
pub const COMPOSITES_PER_ASSEMBLY: u32 = 3;
pub const BASE_ASSEMBLIES: u32 = ASSEMBLIES_PER_ASSEMBLY.pow(LEVELS - 1);

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Size {
    #[default]
    Small,
    Medium,
}

impl Size {
    pub fn atomic_parts_per_composite(self) -> u32 {
        20 * self.scale()
    }

    pub fn document_bytes(self) -> usize {
        2_000 * self.scale() as usize
    }

    pub fn manual_bytes(self) -> usize {
        100_000 * self.scale() as usize
    }

    fn scale(self) -> u32 {
        match self {
            Self::Small => 1,
            Self::Medium => 10,
        }
    }
}

/// What every design object has.
#[derive(Serialize, Deserialize)]
pub struct Label {
    pub number: u32,
    pub kind: String,
    pub build_date: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Module {
    pub label: Label,
    pub size: Size,
    /// The job that built it.
    pub builder: String,
    pub manual: Id<Text>,
    pub root: Id<Assembly>,
}

/// The manual, or a composite part's document.
#[derive(Serialize, Deserialize)]
pub struct Text {
    pub title: String,
    pub text: String,
}

/// A complex assembly has only children, and a base assembly only composite parts.
#[derive(Serialize, Deserialize)]
pub struct Assembly {
    pub label: Label,
    pub parent: Option<Id<Assembly>>,
    pub children: Vec<Id<Assembly>>,
    pub composites: Vec<Id<Composite>>,
}

#[derive(Serialize, Deserialize)]
pub struct Composite {
    pub label: Label,
    pub document: Id<Text>,
    pub root: Id<Atomic>,
    pub parts: Vec<Id<Atomic>>,
    pub used_in: Vec<Id<Assembly>>,
}

#[derive(Serialize, Deserialize)]
pub struct Atomic {
    pub label: Label,
    pub x: u32,
    pub y: u32,
    pub document: u32,
    pub part_of: Id<Composite>,
    pub to: Vec<Connection>,
    pub from: Vec<Id<Atomic>>,
}

#[derive(Serialize, Deserialize)]
pub struct Connection {
    pub part: Id<Atomic>,
    pub kind: String,
    pub length: u32,
}
