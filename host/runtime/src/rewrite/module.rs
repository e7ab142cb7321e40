//! Makes one core module show what it can change.
//!
//! | The module | Now also |
//! |---|---|
//! | Defines a memory | Exports it |
//! | Sets a global | Exports it |
//! | Changes a table, or drops a segment | Raises an exported flag |
//! | Grows its memory, or asks for its size | Uses a virtual size |
//! | Has wasi-libc's `rand` | Adds an exported global to its seed, unless `srand` came first |
//!
//! A memory cannot shrink, but a restored allocator has forgotten that it grew one, and would grow
//! it again in each attempt. So a reset turns what has been grown into *slack*, which `memory.size`
//! leaves out and `memory.grow` uses first. Several modules may share a memory, and have nothing else
//! in common. So each memory gets one more page, whose last word is the number of pages of slack.

use super::sections::{Entries, Sections};
use std::collections::BTreeSet;
use wasm_encoder::reencode::{Reencode, RoundtripReencoder};
use wasm_encoder::{
    BlockType, ConstExpr, Encode, EntityType, ExportKind, Function, GlobalType, InstructionSink,
    MemArg, MemoryType, SectionId, ValType,
};
use wasmparser::{
    DataKind, FunctionBody, KnownCustom, Name, Operator, Parser, Payload, Result, TypeRef,
};

/// How the names of the new exports begin.
pub(super) const MEMORY: &str = "atoll:memory";
pub(super) const GLOBAL: &str = "atoll:global";
pub(super) const CHANGED: &str = "atoll:changed";
pub(super) const ENTROPY: &str = "atoll:entropy";
/// An address in the memory's image, which leaves out the zeros at both ends of the initial data.
pub(super) const DATA: &str = "atoll:data";

/// The size of the last word of a memory, which counts its slack.
pub(crate) const SLACK_BYTES: usize = 4;

const MAX_PAGES: u64 = 1 << 16;
/// Tells wasi-libc's `rand` from another function of that name.
const RAND_MULTIPLIER: i64 = 6_364_136_223_846_793_005;
pub(super) const WORD: MemArg = MemArg { offset: 0, align: 2, memory_index: 0 };

/// `None` if the place of its initial data is not plain to see.
pub(super) fn expose(wasm: &[u8]) -> Result<Option<Vec<u8>>> {
    let Some(survey) = Survey::of(wasm)? else { return Ok(None) };
    let mut sections = Sections::read(wasm)?;
    let (mut code, mut uses) = (Entries::default(), Uses::default());
    for (function, body) in (survey.imported_functions..).zip(&survey.bodies) {
        edit(body, function, &survey, &mut uses)?.as_slice().encode(code.add());
    }
    if uses.size {
        let (mut types, mut functions) = (Entries::default(), Entries::default());
        let (size, grow) = (survey.size_function(), [0x60, 1, 0x7F, 1, 0x7F]);
        // `(func (result i32))` and `(func (param i32) (result i32))`
        for (signature, body) in [(&[0x60, 0, 1, 0x7F][..], size_body()), (&grow, grow_body(size))]
        {
            survey.types.saturating_add(types.count).encode(functions.add());
            types.add().extend(signature);
            body.encode(code.add());
        }
        sections.append(SectionId::Type, types)?;
        sections.append(SectionId::Function, functions)?;
    }
    sections.replace(SectionId::Code, code)?;

    let (mut globals, mut exports) = (Entries::default(), Entries::default());
    let mut export = |name: &str, kind: ExportKind, index: u32| {
        let entry = exports.add();
        format!("{name}{index}").as_str().encode(entry);
        kind.encode(entry);
        index.encode(entry);
    };
    let data = ConstExpr::i32_const(survey.data.unwrap_or(0));
    for (name, index, val_type, value, is_used) in [
        (CHANGED, survey.changed_global(), ValType::I32, ConstExpr::i32_const(0), uses.tables),
        (ENTROPY, survey.entropy_global(), ValType::I64, ConstExpr::i64_const(0), uses.rand),
        (DATA, survey.entropy_global() + 1, ValType::I32, data, survey.data.is_some()),
    ] {
        let entry = globals.add();
        GlobalType { val_type, mutable: name != DATA, shared: false }.encode(entry);
        value.encode(entry);
        if is_used {
            export(name, ExportKind::Global, index);
        }
    }
    uses.globals.iter().for_each(|&index| export(GLOBAL, ExportKind::Global, index));
    for index in (survey.imported_memories..).take(survey.memories.count as usize) {
        export(MEMORY, ExportKind::Memory, index);
    }
    sections.append(SectionId::Global, globals)?;
    sections.append(SectionId::Export, exports)?;
    sections.replace(SectionId::Import, survey.imports)?;
    sections.replace(SectionId::Memory, survey.memories)?;
    Ok(Some(sections.encode()))
}

/// What must be known of a module before its code is edited.
#[derive(Default)]
struct Survey<'a> {
    types: u32,
    globals: u32,
    imported_functions: u32,
    imported_memories: u32,
    bodies: Vec<FunctionBody<'a>>,
    /// These two have the extra page in each memory's limits.
    imports: Entries,
    memories: Entries,
    data: Option<i32>,
    rand: Option<u32>,
    srand: Option<u32>,
}

impl<'a> Survey<'a> {
    fn of(wasm: &'a [u8]) -> Result<Option<Self>> {
        let mut survey = Self::default();
        for payload in Parser::new(0).parse_all(wasm) {
            match payload? {
                Payload::TypeSection(groups) => {
                    for group in groups {
                        survey.types += group?.types().len() as u32;
                    }
                }
                Payload::ImportSection(imports) => {
                    for import in imports.into_imports() {
                        let import = import?;
                        let Some(entity) = survey.import(import.ty) else { return Ok(None) };
                        let entry = survey.imports.add();
                        import.module.encode(entry);
                        import.name.encode(entry);
                        entity.encode(entry);
                    }
                }
                Payload::MemorySection(memories) => {
                    for memory in memories {
                        with_extra_page(memory?).encode(survey.memories.add());
                    }
                }
                Payload::GlobalSection(globals) => {
                    for global in globals {
                        survey.globals += global.map(|_| 1)?;
                    }
                }
                Payload::CodeSectionEntry(body) => survey.bodies.push(body),
                Payload::DataSection(segments) if survey.memories.count > 0 => {
                    for segment in segments {
                        let segment = segment?;
                        let DataKind::Active { offset_expr, .. } = segment.kind else { continue };
                        let mut offset = offset_expr.get_operators_reader();
                        let (Operator::I32Const { value }, Operator::End) =
                            (offset.read()?, offset.read()?)
                        else {
                            return Ok(None);
                        };
                        let erases =
                            |at: i32| (at.wrapping_sub(value) as usize) < segment.data.len();
                        match segment.data.iter().position(|&byte| byte != 0) {
                            Some(at) => survey.data = Some(value.wrapping_add(at as i32)),
                            None if survey.data.is_some_and(erases) => return Ok(None),
                            None => {}
                        }
                    }
                }
                Payload::CustomSection(section) => survey.find_rand(section.as_known()),
                _ => {}
            }
        }
        Ok(Some(survey))
    }

    /// Counts an import, and gives its new type.
    fn import(&mut self, entity: TypeRef) -> Option<EntityType> {
        match entity {
            TypeRef::Func(_) | TypeRef::FuncExact(_) => self.imported_functions += 1,
            TypeRef::Global(_) => self.globals += 1,
            TypeRef::Memory(memory) => {
                self.imported_memories += 1;
                return Some(with_extra_page(memory).into());
            }
            TypeRef::Table(_) | TypeRef::Tag(_) => {}
        }
        RoundtripReencoder.entity_type(entity).ok()
    }

    /// Names that are damaged make no module invalid.
    fn find_rand(&mut self, section: KnownCustom<'_>) {
        let KnownCustom::Name(subsections) = section else { return };
        for subsection in subsections.map_while(Result::ok) {
            let Name::Function(functions) = subsection else { continue };
            for function in functions.into_iter().map_while(Result::ok) {
                match function.name {
                    "rand" => self.rand = Some(function.index),
                    "srand" => self.srand = Some(function.index),
                    _ => {}
                }
            }
        }
    }

    fn size_function(&self) -> u32 {
        self.imported_functions + self.bodies.len() as u32
    }

    fn changed_global(&self) -> u32 {
        self.globals
    }

    fn entropy_global(&self) -> u32 {
        self.globals + 1
    }
}

fn with_extra_page(memory: wasmparser::MemoryType) -> MemoryType {
    let extend = |pages: u64| if pages < MAX_PAGES { pages + 1 } else { pages };
    let (minimum, maximum) = (extend(memory.initial), memory.maximum.map(extend));
    MemoryType { minimum, maximum, ..memory.into() }
}

/// What a module's code has been seen to change or to use.
#[derive(Default)]
struct Uses {
    globals: BTreeSet<u32>,
    tables: bool,
    size: bool,
    rand: bool,
}

fn edit(
    body: &FunctionBody<'_>,
    function: u32,
    survey: &Survey<'_>,
    uses: &mut Uses,
) -> Result<Vec<u8>> {
    let (bytes, mut operators) = (body.as_bytes(), body.get_operators_reader()?);
    let entropy = survey.entropy_global();
    let is_multiplier =
        |it: Result<Operator<'_>>| matches!(it, Ok(Operator::I64Const { value: RAND_MULTIPLIER }));
    let is_rand = survey.rand == Some(function) && operators.clone().into_iter().any(is_multiplier);

    let offset = |position: u64| (position - body.range().start) as usize;
    let mut copied = offset(operators.original_position());
    let mut output = bytes[..copied].to_vec();
    if survey.srand == Some(function) {
        InstructionSink::new(&mut output).i64_const(0).global_set(entropy);
    }
    while !operators.eof() {
        let (operator, start) = operators.read_with_offset()?;
        let (start, end) = (offset(start), offset(operators.original_position()));
        let (kept, mut added) = (&bytes[copied..end], Vec::new());
        let mut sink = InstructionSink::new(&mut added);
        match operator {
            Operator::GlobalSet { global_index } => {
                uses.globals.insert(global_index);
                continue;
            }
            // A resettable component has one memory, whatever index a module knows it by.
            Operator::MemorySize { .. } | Operator::MemoryGrow { .. } => {
                uses.size = true;
                let is_grow = matches!(operator, Operator::MemoryGrow { .. });
                sink.call(survey.size_function() + u32::from(is_grow));
                output.extend_from_slice(&bytes[copied..start]);
            }
            Operator::TableSet { .. }
            | Operator::TableGrow { .. }
            | Operator::TableFill { .. }
            | Operator::TableCopy { .. }
            | Operator::TableInit { .. }
            | Operator::ElemDrop { .. }
            | Operator::DataDrop { .. } => {
                uses.tables = true;
                sink.i32_const(1).global_set(survey.changed_global());
                output.extend_from_slice(kept);
            }
            Operator::I64Load { .. } if is_rand => {
                uses.rand = true;
                sink.global_get(entropy).i64_add().i64_const(0).global_set(entropy);
                output.extend_from_slice(kept);
            }
            _ => continue,
        }
        output.append(&mut added);
        copied = end;
    }
    output.extend_from_slice(&bytes[copied..]);
    Ok(output)
}

/// Pushes the address that lies `bytes` before the real end of the memory.
pub(super) fn before_end<'a, 'b>(
    code: &'a mut InstructionSink<'b>,
    bytes: usize,
) -> &'a mut InstructionSink<'b> {
    code.memory_size(0).i32_const(16).i32_shl().i32_const(bytes as i32).i32_sub()
}

fn size_body() -> Function {
    let mut function = Function::new([]);
    let code = &mut function.instructions();
    code.memory_size(0).i32_const(1).i32_sub();
    before_end(code, SLACK_BYTES).i32_load(WORD).i32_sub().end();
    function
}

fn grow_body(size_function: u32) -> Function {
    let [wanted, size, address, slack] = [0, 1, 2, 3];
    let mut function = Function::new([(3, ValType::I32)]);
    let code = &mut function.instructions();
    code.call(size_function).local_set(size);
    before_end(code, SLACK_BYTES).local_tee(address).i32_load(WORD).local_set(slack);

    code.local_get(wanted).local_get(slack).i32_gt_u().if_(BlockType::Empty);
    code.local_get(wanted).local_get(slack).i32_sub().memory_grow(0);
    code.i32_const(-1).i32_eq().if_(BlockType::Empty).i32_const(-1).return_().end();
    // The old last word is the guest's now, and the new one is zero already.
    code.local_get(wanted).local_set(slack).end();

    code.local_get(address).local_get(slack).local_get(wanted).i32_sub().i32_store(WORD);
    code.local_get(size).end();
    function
}
