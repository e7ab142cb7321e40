//! Adds a second way into the guest's `call`, which also restores the globals.
//!
//! Entering a component costs as much as copying two pages. This way takes no entry to restore the
//! globals, and none to free the result, which the reset of the memory makes needless. It is added
//! only if restoring has nothing else to do or to report: see `accessors`.

use wasm_encoder::{
    CanonicalFunctionSection, CanonicalOption, ComponentSectionId, ComponentTypeSection,
    ComponentValType, PrimitiveValType,
};
use wasmparser::component_types::ComponentAnyTypeId;
use wasmparser::types::TypesRef;
use wasmparser::{CanonicalFunction, ComponentCanonicalSectionReader, ValType};

/// As `call`, with `tuple<u8, list<u8>>` for a payload and `tuple<string, string>` for a failure.
/// Those lie in memory as the records do, and need no names.
pub(crate) const CALL: &str = "atoll-host-call";

/// The core function that the component lifts as `call`, and how it does so.
pub(super) struct Lifted {
    pub function: u32,
    options: Vec<CanonicalOption>,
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
        let mut kept = Vec::new();
        for option in options {
            match *option {
                wasmparser::CanonicalOption::Memory(at) => kept.push(CanonicalOption::Memory(at)),
                wasmparser::CanonicalOption::Realloc(at) => kept.push(CanonicalOption::Realloc(at)),
                wasmparser::CanonicalOption::UTF8 | wasmparser::CanonicalOption::PostReturn(_) => {}
                _ => return None,
            }
        }
        (kept.len() == 2).then_some(Self { function: *function, options: kept })
    }

    /// Lifts `function` in its place. `next_type` is the index that the next of `types` gets.
    pub fn lift(
        self,
        function: u32,
        (types, next_type): (&mut ComponentTypeSection, u32),
        lifts: &mut CanonicalFunctionSection,
    ) {
        let [bytes, payload, failure, result] =
            [0, 1, 2, 3].map(|at| ComponentValType::Type(next_type + at));
        let string = ComponentValType::from(PrimitiveValType::String);
        types.defined_type().list(PrimitiveValType::U8);
        types.defined_type().tuple([PrimitiveValType::U8.into(), bytes]);
        types.defined_type().tuple([string, string]);
        types.defined_type().result(Some(payload), Some(failure));
        types.function().params([("name", string), ("argument", payload)]).result(Some(result));
        lifts.lift(function, next_type + 4, self.options);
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
