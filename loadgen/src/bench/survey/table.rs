//! What the survey measures.
//!
//! A new feature is a line in [`FEATURES`]. If it needs a new [`Operation`], that also takes an
//! arm in the driver of each of its interfaces, and one in its peer's.

use Content::{Binary, Blob, Documents};
use Interface::{Client, Command, Http, Memcached, WasiHttp, WasiKeyValue};
use Operation::*;
use Peer::{File, Lua, Valkey};
use Size::{Bytes, Objects};
use bytesize::ByteSize;

const SCALES: [usize; 2] = [1, 100];
/// The mean size of a value, where the number of objects is what grows.
const VALUE_BYTES: usize = 400;

const JSON: Interface = Interface::Encoded(Format::Json);
const MESSAGE_PACK: Interface = Interface::Encoded(Format::MessagePack);
const CLIENTS: &[Interface] = &[JSON, MESSAGE_PACK, Client, Command];
const SDKS: &[Interface] = &[
    Interface::Sdk(Language::Rust),
    Interface::Sdk(Language::Python),
    Interface::Sdk(Language::JavaScript),
    Interface::Sdk(Language::C),
];

type Pairings = &'static [(&'static [Interface], Peer)];

const SINGLE: Pairings =
    &[(CLIENTS, Valkey), (&[Http, Memcached, WasiKeyValue], Valkey), (SDKS, Lua)];
const SEVERAL: Pairings = &[(CLIENTS, Valkey), (&[WasiKeyValue], Valkey), (SDKS, Lua)];
/// memcached's values end at 1 MiB.
const LARGE: Pairings = &[(CLIENTS, Valkey), (&[Http, WasiKeyValue], Valkey), (SDKS, Valkey)];
const STREAMS: &[Interface] = &[Http, Client, Command];

#[rustfmt::skip]
const FEATURES: &[Feature] = &[
    Feature("get",        Get,     Documents, Bytes(400),     SINGLE),
    Feature("set",        Set,     Documents, Bytes(400),     SINGLE),
    Feature("txn",        Txn,     Documents, Objects(5),     SEVERAL),
    Feature("binary txn", Txn,     Binary,    Objects(5),     &[(CLIENTS, Valkey)]),
    Feature("scan",       Scan,    Documents, Objects(10),    &[(CLIENTS, Valkey), (SDKS, Lua)]),
    Feature("listing",    List,    Documents, Objects(10),    SEVERAL),
    Feature("large get",  Get,     Blob,      Bytes(100_000), LARGE),
    Feature("large set",  Set,     Blob,      Bytes(100_000), LARGE),
    Feature("call",       Call,    Documents, Bytes(400),     &[(CLIENTS, Lua), (SDKS, Lua), (&[WasiHttp], Valkey)]),
    Feature("watch",      Watch,   Documents, Objects(1),     &[(STREAMS, Valkey)]),
    Feature("schedule",   Enqueue, Documents, Bytes(400),     &[(CLIENTS, Valkey), (SDKS, Valkey)]),
    Feature("due calls",  RunDue,  Documents, Objects(1),     &[(&[Client], Valkey)]),
    Feature("import",     Import,  Documents, Objects(100),   &[(&[Command], Valkey)]),
    Feature("export",     Export,  Documents, Objects(100),   &[(&[Command], Valkey)]),
    Feature("backup",     Backup,  Binary,    Objects(100),   &[(STREAMS, File)]),
    Feature("restore",    Restore, Binary,    Objects(100),   &[(STREAMS, File)]),
];

/// A name, what is done to what, the smaller size, and the interfaces with the peer of each.
struct Feature(&'static str, Operation, Content, Size, Pairings);

/// What is done with a sample.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Get,
    Set,
    /// Gets and then sets each object, in one transaction.
    Txn,
    /// Reads the keys and values under the prefix, in order.
    Scan,
    /// Reads only the keys.
    List,
    /// Has a guest give a value back.
    Call,
    /// Sets the objects in one transaction, and waits until a watch has reported them.
    Watch,
    /// Schedules a call for much later, with the key as its id and the value as its argument.
    Enqueue,
    /// Schedules a call for now that sets each object, and waits until all have run.
    RunDue,
    Import,
    Export,
    /// Writes and syncs a backup of a space that has only the sample.
    Backup,
    /// Makes a new space of such a backup.
    Restore,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Documents,
    /// Random bytes.
    Binary,
    /// The same under the one key that the guests know, since their argument is the bytes alone.
    Blob,
}

#[derive(Clone, Copy)]
enum Size {
    /// Of one object.
    Bytes(usize),
    Objects(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Interface {
    /// The routes whose bodies are plain bytes or streams.
    Http,
    /// The routes whose bodies are structured.
    Encoded(Format),
    Client,
    Command,
    Memcached,
    Sdk(Language),
    WasiKeyValue,
    WasiHttp,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Json,
    MessagePack,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Language {
    Rust,
    Python,
    JavaScript,
    C,
}

#[derive(Clone, Copy)]
pub enum Peer {
    /// Plain commands.
    Valkey,
    /// A script that decodes and encodes the same JSON as a guest.
    Lua,
    /// Reading a file of the keys and values, and writing and syncing a copy.
    File,
}

pub struct Row {
    pub feature: &'static str,
    pub operation: Operation,
    pub content: Content,
    pub interface: Interface,
    pub peer: Peer,
    size: Size,
}

pub fn rows() -> impl Iterator<Item = Row> {
    FEATURES.iter().flat_map(|&Feature(feature, operation, content, size, pairings)| {
        let pairs = pairings.iter().flat_map(|&(all, peer)| all.iter().map(move |&it| (it, peer)));
        pairs.flat_map(move |(interface, peer)| {
            let sizes = SCALES.map(|scale| match size {
                Bytes(bytes) => Bytes(scale * bytes),
                Objects(count) => Objects(scale * count),
            });
            sizes.map(|size| Row { feature, operation, content, interface, peer, size })
        })
    })
}

impl Row {
    pub fn name(&self) -> String {
        let interface = match self.interface {
            Http => "HTTP".into(),
            JSON => "JSON".into(),
            MESSAGE_PACK => "MessagePack".into(),
            Client => "client".into(),
            Command => "command".into(),
            Memcached => "memcached".into(),
            Interface::Sdk(language) => format!("{language:?} SDK"),
            WasiKeyValue => "wasi:keyvalue".into(),
            WasiHttp => "wasi:http".into(),
        };
        let size = match self.size {
            Bytes(bytes) => ByteSize(bytes as u64).display().si().to_string(),
            Objects(1) => "1 object".into(),
            Objects(count) => format!("{count} objects"),
        };
        format!("{}, {interface}, {size}", self.feature)
    }

    pub fn peer_name(&self) -> String {
        let peer = match self.peer {
            Valkey => "commands",
            Lua => "Lua",
            File => "file copy",
        };
        format!("{}{peer}", if self.starts_process() { "process + " } else { "" })
    }

    /// Whether each operation does. The time to start one is then added to the peer's.
    pub fn starts_process(&self) -> bool {
        self.interface == Command && self.operation != Watch
    }

    /// How many objects there are, and the mean size of a value.
    pub fn objects_and_bytes(&self) -> (usize, usize) {
        match self.size {
            Bytes(bytes) => (1, bytes),
            Objects(count) => (count, VALUE_BYTES),
        }
    }
}
