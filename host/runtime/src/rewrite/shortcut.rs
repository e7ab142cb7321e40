//! Adds a second way into the guest's `call`, which also restores the globals.
//!
//! Entering a component costs as much as copying two pages. This way takes no entry to restore the
//! globals, none to allocate the function's name, which comes as numbers, and none to free the result,
//! which the reset of the memory makes needless. It is added
//! only if restoring has nothing else to do or to report: see `accessors`.

use super::module::WORD;
use wasm_encoder::PrimitiveValType::{U32, U64};
use wasm_encoder::{
    BlockType, CanonicalFunctionSection, CanonicalOption, ComponentSectionId, ComponentTypeSection,
    ComponentValType, Function, MemArg, PrimitiveValType, ValType as Core,
};
use wasmparser::component_types::ComponentAnyTypeId;
use wasmparser::types::TypesRef;
use wasmparser::{CanonicalFunction, ComponentCanonicalSectionReader, ValType};

/// As `call`, with a [`ShortName`], `tuple<u8, list<u8>>` for a payload and `tuple<string, string>`
/// for a failure. Those lie in memory as the records do, and need no names.
pub(crate) const CALL: &str = "atoll-host-call";

/// A length of up to 32, and that many bytes from the four numbers, each little-endian.
pub(crate) type ShortName = (u32, u64, u64, u64, u64);

/// The core parameters of [`CALL`]: a name's five, and a payload's three.
pub(super) const PARAMETERS: [Core; 8] =
    [Core::I32, Core::I64, Core::I64, Core::I64, Core::I64, Core::I32, Core::I32, Core::I32];

pub(crate) fn shorten(name: &str) -> Option<ShortName> {
    let mut words = [[0; 8]; 4];
    words.as_flattened_mut().get_mut(..name.len())?.copy_from_slice(name.as_bytes());
    let [a, b, c, d] = words.map(u64::from_le_bytes);
    Some((name.len() as u32, a, b, c, d))
}

/// The start of the body of [`CALL`], which leaves the guest's result on the stack. The module's first
/// two functions are the guest's `call` and its allocator.
pub(super) fn call_guest() -> Function {
    let ([length, word], [format, body, body_length], [name, at]) = ([0, 1], [5, 6, 7], [8, 9]);
    let mut function = Function::new([(2, Core::I32)]);
    let code = &mut function.instructions();
    code.i32_const(0).i32_const(0).i32_const(1).local_get(length).call(1).local_set(name);

    code.block(BlockType::Empty).loop_(BlockType::Empty);
    code.local_get(at).local_get(length).i32_ge_u().br_if(1);
    code.local_get(name)
        .local_get(at)
        .i32_add()
        .local_get(word)
        .i64_store8(MemArg { align: 0, ..WORD });
    code.local_get(word).i64_const(8).i64_shr_u().local_set(word);
    code.local_get(at).i32_const(1).i32_add().local_tee(at).i32_const(7).i32_and().br_if(0);
    for next in word + 1..format {
        code.local_get(next).local_set(next - 1);
    }
    code.br(0).end().end();

    code.local_get(name).local_get(length).local_get(format).local_get(body).local_get(body_length);
    code.call(0);
    function
}

/// The core function that the component lifts as `call`, and how it does so.
pub(super) struct Lifted {
    pub function: u32,
    pub realloc: u32,
    memory: u32,
}

impl Lifted {
    /// Finds it by its signature. A wrong find would run another of the guest's own functions, which
    /// is reset just the same.
    pub fn find(component: &[u8], types: TypesRef<'_>) -> Option<Self> {
        let (sections, mut found) = (super::Sections::read(component).ok()?, Vec::new());
        for section in sections.borrowed(ComponentSectionId::CanonicalFunction.into()) {
            for function in ComponentCanonicalSectionReader::new(section).ok()? {
                if let CanonicalFunction::Lift { core_func_index, type_index, options } =
                    function.ok()?
                    && is_call(types, type_index, core_func_index)
                {
                    found.push((core_func_index, options));
                }
            }
        }
        let [(function, options)] = found.as_slice() else { return None };
        let (mut memory, mut realloc) = (None, None);
        for option in options {
            match *option {
                wasmparser::CanonicalOption::Memory(at) => memory = Some(at),
                wasmparser::CanonicalOption::Realloc(at) => realloc = Some(at),
                wasmparser::CanonicalOption::UTF8 | wasmparser::CanonicalOption::PostReturn(_) => {}
                _ => return None,
            }
        }
        Some(Self { function: *function, realloc: realloc?, memory: memory? })
    }

    /// Lifts `function` in its place. `next_type` is the index that the next of `types` gets.
    pub fn lift(
        self,
        function: u32,
        types: &mut ComponentTypeSection,
        next_type: u32,
        lifts: &mut CanonicalFunctionSection,
    ) {
        let [bytes, payload, failure, result, name] =
            [0, 1, 2, 3, 4].map(|at| ComponentValType::Type(next_type + at));
        let string = ComponentValType::from(PrimitiveValType::String);
        types.defined_type().list(PrimitiveValType::U8);
        types.defined_type().tuple([PrimitiveValType::U8.into(), bytes]);
        types.defined_type().tuple([string, string]);
        types.defined_type().result(Some(payload), Some(failure));
        types.defined_type().tuple([U32, U64, U64, U64, U64]);
        types.function().params([("name", name), ("argument", payload)]).result(Some(result));
        let options =
            [CanonicalOption::Memory(self.memory), CanonicalOption::Realloc(self.realloc)];
        lifts.lift(function, next_type + 5, options);
    }
}

fn is_call(types: TypesRef<'_>, lifted: u32, core: u32) -> bool {
    let ComponentAnyTypeId::Func(lifted) = types.component_any_type_at(lifted) else {
        return false;
    };
    let core = types[types.core_function_at(core)].unwrap_func();
    types[lifted].params.iter().map(|(name, _)| name.as_str()).eq(["name", "argument"])
        && (core.params(), core.results()) == (&[ValType::I32; 5], &[ValType::I32])
}
