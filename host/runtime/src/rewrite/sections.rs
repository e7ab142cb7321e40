//! A module or a component as a list of sections, of which a few are edited.

use std::borrow::Cow;
use wasm_encoder::{Encode, SectionId};
use wasmparser::{BinaryReader, Result};

const HEADER_BYTES: usize = 8;

/// The order in which a module must have its sections, which is not that of their ids.
const ORDER: [SectionId; 13] = {
    use SectionId::*;
    [
        Type, Import, Function, Table, Memory, Tag, Global, Export, Start, Element, DataCount,
        Code, Data,
    ]
};

pub(super) struct Sections<'a> {
    header: &'a [u8],
    list: Vec<(u8, Cow<'a, [u8]>)>,
}

/// Encoded entries for one section of a module.
#[derive(Default)]
pub(super) struct Entries {
    pub count: u32,
    bytes: Vec<u8>,
}

impl Entries {
    /// Where to encode one more entry.
    pub fn add(&mut self) -> &mut Vec<u8> {
        self.count += 1;
        &mut self.bytes
    }
}

impl<'a> Sections<'a> {
    pub fn read(wasm: &'a [u8]) -> Result<Self> {
        let mut reader = BinaryReader::new(wasm, 0);
        let (header, mut list) = (reader.read_bytes(HEADER_BYTES)?, Vec::new());
        while !reader.eof() {
            let (id, length) = (reader.read_u8()?, reader.read_var_u32()?);
            list.push((id, reader.read_bytes(length as usize)?.into()));
        }
        Ok(Self { header, list })
    }

    /// The sections with this id that are as they were read.
    pub fn borrowed(&self, id: u8) -> impl Iterator<Item = BinaryReader<'a>> {
        self.list.iter().filter_map(move |section| match section {
            (found, Cow::Borrowed(contents)) if *found == id => {
                Some(BinaryReader::new(contents, 0))
            }
            _ => None,
        })
    }

    pub fn contents_mut(&mut self, id: u8) -> impl Iterator<Item = &mut Cow<'a, [u8]>> {
        self.list.iter_mut().filter(move |section| section.0 == id).map(|section| &mut section.1)
    }

    /// Puts `entries` in place of those that a module's section has.
    pub fn replace(&mut self, id: SectionId, entries: Entries) -> Result<()> {
        self.contents_mut(id.into()).for_each(|contents| *contents = Cow::Borrowed(&[0]));
        self.append(id, entries)
    }

    /// Adds `entries` to the end of a module's section, which is made if it is missing.
    pub fn append(&mut self, id: SectionId, entries: Entries) -> Result<()> {
        if entries.count == 0 {
            return Ok(());
        }
        let rank = |id: u8| ORDER.iter().position(|&it| u8::from(it) == id);
        let at = self.list.iter().position(|section| rank(section.0) >= rank(id.into()));
        let at = at.unwrap_or(self.list.len());
        if self.list.get(at).is_none_or(|section| section.0 != u8::from(id)) {
            self.list.insert(at, (id.into(), Cow::Borrowed(&[0])));
        }
        let (mut old, mut new) = (BinaryReader::new(&self.list[at].1, 0), Vec::new());
        old.read_var_u32()?.saturating_add(entries.count).encode(&mut new);
        new.extend_from_slice(old.read_bytes(old.bytes_remaining())?);
        new.extend(entries.bytes);
        self.list[at].1 = new.into();
        Ok(())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut wasm = self.header.to_vec();
        for (id, contents) in &self.list {
            wasm.push(*id);
            contents.as_ref().encode(&mut wasm);
        }
        wasm
    }
}
