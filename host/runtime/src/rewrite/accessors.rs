//! Adds the two exports through which the host saves and restores a component's globals, and learns
//! where its memory is. They are the functions of one more core module, which imports all that the
//! others have exposed, and has a global of its own for each saved value.

use super::module::{CHANGED, DATA, ENTROPY, GLOBAL, MEMORY, WORD, before_end};
use super::shortcut::{self, CALL, Lifted};
use wasm_encoder::{
    Alias, BlockType, CanonicalFunctionSection, CanonicalOption, CodeSection,
    ComponentAliasSection, ComponentExportKind, ComponentExportSection, ComponentSection,
    ComponentTypeSection, ComponentValType, ConstExpr, ExportKind, ExportSection, Function,
    FunctionSection, GlobalSection, GlobalType, ImportSection, InstanceSection, InstructionSink,
    MemArg, MemoryType, Module, ModuleArg, ModuleSection, NameSection, PrimitiveValType,
    TypeSection, ValType,
};
use wasmparser::types::{EntityType, Types, TypesRef};
use wasmparser::{Parser, ValidPayload, Validator, WasmFeatures};

/// The name of the added module, whose frames a backtrace leaves out.
pub(crate) const MODULE_NAME: &str = "atoll-host";
/// `func(entropy: u64) -> list<u8>` saves the globals. Its list is empty, and starts at address 0.
pub(crate) const SAVE: &str = "atoll-host-save";
/// `func(entropy: u64) -> u32` restores them, and gives the real number of the memory's pages, or 0
/// if a table or a segment has changed.
pub(crate) const RESTORE: &str = "atoll-host-restore";

/// `None` unless the component is valid, has one memory, and sets only globals that hold numbers.
pub(super) fn append(mut component: Vec<u8>) -> Option<Vec<u8>> {
    let types = types_of(&component)?;
    let types = types.as_ref();
    let state = State::of(types)?;
    let has_only_globals = state.changed.is_empty() && state.entropy.is_empty();
    let call = Lifted::find(&component, types).filter(|_| has_only_globals);
    let core_exports = &EXPORTS[..EXPORTS.len() - usize::from(call.is_none())];
    let output = &mut component;

    ModuleSection(&state.module(core_exports, call.is_some())).append_to_component(output);
    let (mut instances, mut instance) = (InstanceSection::new(), types.core_instance_count());
    let by_index = |&at: &u32| (at.to_string(), ModuleArg::Instance(at));
    let mut arguments: Vec<_> = state.instances.iter().map(by_index).collect();
    if let Some(call) = &call {
        let functions = [("call", call.function), ("realloc", call.realloc)];
        instances.export_items(functions.map(|(name, at)| (name, ExportKind::Func, at)));
        arguments.push(("guest".into(), ModuleArg::Instance(instance)));
        instance += 1;
    }
    instances.instantiate(types.module_count(), arguments).append_to_component(output);
    let mut aliases = ComponentAliasSection::new();
    for &(kind, name) in core_exports {
        aliases.alias(Alias::CoreInstanceExport { instance, kind, name });
    }
    aliases.append_to_component(output);

    let (list, mut signatures) = (types.component_type_count(), ComponentTypeSection::new());
    let mut lifts = CanonicalFunctionSection::new();
    signatures.defined_type().list(PrimitiveValType::U8);
    for (at, result) in (0..).zip([ComponentValType::Type(list), PrimitiveValType::U32.into()]) {
        signatures.function().params([("entropy", PrimitiveValType::U64)]).result(Some(result));
        let memory = CanonicalOption::Memory(types.memory_count());
        lifts.lift(types.function_count() + at, list + 1 + at, [memory]);
    }
    if let Some(call) = call {
        call.lift(types.function_count() + 2, &mut signatures, list + 3, &mut lifts);
    }
    signatures.append_to_component(output);
    lifts.append_to_component(output);

    let (mut exports, first) = (ComponentExportSection::new(), types.component_function_count());
    for (at, name) in (0..lifts.len()).zip([SAVE, RESTORE, CALL]) {
        exports.export(name, ComponentExportKind::Func, first + at, None);
    }
    exports.append_to_component(output);
    Some(component)
}

const EXPORTS: [(ExportKind, &str); 4] = [
    (ExportKind::Memory, "memory"),
    (ExportKind::Func, "save"),
    (ExportKind::Func, "restore"),
    (ExportKind::Func, "call"),
];

/// Functions' bodies are left to the compiler, as is saying what is wrong.
fn types_of(component: &[u8]) -> Option<Types> {
    let (mut validator, mut last) = (Validator::new_with_features(WasmFeatures::all()), None);
    for payload in Parser::new(0).parse_all(component) {
        if let ValidPayload::End(types) = validator.payload(&payload.ok()?).ok()? {
            last = Some(types);
        }
    }
    last
}

/// What the component's core instances have exposed, with globals by their index in `imports`.
#[derive(Default)]
struct State {
    instances: Vec<u32>,
    imports: ImportSection,
    imported_globals: u32,
    globals: Vec<(u32, ConstExpr, ValType)>,
    changed: Vec<u32>,
    entropy: Vec<u32>,
    data: Vec<u32>,
}

impl State {
    fn of(types: TypesRef<'_>) -> Option<Self> {
        let (mut state, mut memories) = (Self::default(), 0);
        for instance in 0..types.core_instance_count() {
            let before = state.imports.len();
            for (name, entity) in types[types.core_instance_at(instance)].exports(types) {
                let role = name.trim_end_matches(|c: char| c.is_ascii_digit());
                let entity: wasm_encoder::EntityType = match (role, entity) {
                    (MEMORY, EntityType::Memory(memory)) => {
                        memories += 1;
                        MemoryType::from(*memory).into()
                    }
                    (GLOBAL | CHANGED | ENTROPY | DATA, EntityType::Global(global)) => {
                        state.add_global(role, global)?.into()
                    }
                    _ => continue,
                };
                state.imports.import(&instance.to_string(), name, entity);
            }
            state.instances.extend((state.imports.len() > before).then_some(instance));
        }
        (memories == 1).then_some(state)
    }

    fn add_global(&mut self, role: &str, global: &wasmparser::GlobalType) -> Option<GlobalType> {
        let (zero, val_type) = match global.content_type {
            wasmparser::ValType::I32 => (ConstExpr::i32_const(0), ValType::I32),
            wasmparser::ValType::I64 => (ConstExpr::i64_const(0), ValType::I64),
            wasmparser::ValType::F32 => (ConstExpr::f32_const(0.0.into()), ValType::F32),
            wasmparser::ValType::F64 => (ConstExpr::f64_const(0.0.into()), ValType::F64),
            wasmparser::ValType::V128 => (ConstExpr::v128_const(0), ValType::V128),
            wasmparser::ValType::Ref(_) => return None,
        };
        let index = self.imported_globals;
        self.imported_globals += 1;
        match role {
            CHANGED => self.changed.push(index),
            ENTROPY => self.entropy.push(index),
            DATA => self.data.push(index),
            _ => self.globals.push((index, zero, val_type)),
        }
        Some(GlobalType { val_type, mutable: global.mutable, shared: global.shared })
    }

    fn module(&self, names: &[(ExportKind, &str)], has_call: bool) -> Module {
        let (mut types, mut functions) = (TypeSection::new(), FunctionSection::new());
        let (mut imports, mut code) = (self.imports.clone(), CodeSection::new());
        types.ty().function([ValType::I64], [ValType::I32]);
        functions.function(0).function(0);
        code.function(&self.save()).function(&self.restore());
        if has_call {
            types.ty().function([ValType::I32; 5], [ValType::I32]);
            types.ty().function([ValType::I32; 4], [ValType::I32]);
            types.ty().function(shortcut::PARAMETERS, [ValType::I32]);
            imports.import("guest", "call", wasm_encoder::EntityType::Function(1));
            imports.import("guest", "realloc", wasm_encoder::EntityType::Function(2));
            functions.function(3);
            code.function(&self.call());
        }
        let (mut saved, mut exports) = (GlobalSection::new(), ExportSection::new());
        for (_, zero, val_type) in &self.globals {
            saved.global(GlobalType { val_type: *val_type, mutable: true, shared: false }, zero);
        }
        let first = 2 * u32::from(has_call);
        for (&(kind, name), index) in names.iter().zip([0, first, first + 1, first + 2]) {
            exports.export(name, kind, index);
        }
        let (mut module, mut name) = (Module::new(), NameSection::new());
        name.module(MODULE_NAME);
        module.section(&types).section(&imports).section(&functions).section(&saved);
        module.section(&exports).section(&code).section(&name);
        module
    }

    /// Each global, and the one that has its saved value.
    fn pairs(&self) -> impl Iterator<Item = (u32, u32)> {
        self.globals.iter().map(|global| global.0).zip(self.imported_globals..)
    }

    /// A function that begins by handing out its argument.
    fn seeding(&self) -> Function {
        let mut function = Function::new([]);
        for &entropy in &self.entropy {
            function.instructions().local_get(0).global_set(entropy);
        }
        function
    }

    fn save(&self) -> Function {
        let mut function = self.seeding();
        let code = &mut function.instructions();
        for (global, saved) in self.pairs() {
            code.global_get(global).global_set(saved);
        }
        for &changed in &self.changed {
            code.i32_const(0).global_set(changed);
        }
        // Linux joins the parts of a mapping again only if it had been written to before it was
        // split, and tracking splits it. The memory has one before its data, one of it and one after.
        let byte = MemArg { align: 0, ..WORD };
        code.i32_const(0).i32_const(0).i32_load8_u(byte).i32_store8(byte);
        for &data in &self.data {
            code.global_get(data).global_get(data).i32_load8_u(byte).i32_store8(byte);
        }
        // The list's address and length lie in the extra page.
        before_end(code, 16).i64_const(0).i64_store(WORD);
        before_end(code, 16).end();
        function
    }

    fn restore(&self) -> Function {
        let mut function = self.seeding();
        let code = &mut function.instructions();
        for &changed in &self.changed {
            code.global_get(changed).if_(BlockType::Empty).i32_const(0).return_().end();
        }
        self.restore_globals(code).memory_size(0).end();
        function
    }

    fn call(&self) -> Function {
        let mut function = shortcut::call_guest();
        self.restore_globals(&mut function.instructions()).end();
        function
    }

    fn restore_globals<'a, 'b>(
        &self,
        code: &'a mut InstructionSink<'b>,
    ) -> &'a mut InstructionSink<'b> {
        self.pairs().fold(code, |code, (global, saved)| code.global_get(saved).global_set(global))
    }
}
