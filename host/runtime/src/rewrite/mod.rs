//! Changes an upload before it is compiled, so that the host can stop it and reset it.
//!
//! A component shows its host no memory and no global. So `module` makes each core module export
//! what it can change, and `accessors` adds one more module, through which the host reaches all of
//! that. `shortcut` lets a call do so on its way out. [`crate::pristine`] is the host's side.
//! `returns` adds the checks of the time that wasmtime leaves out.
//!
//! Everything is appended to its index space, so no index in the upload changes.

mod accessors;
mod module;
mod returns;
mod sections;
mod shortcut;

pub(crate) use accessors::{MODULE_NAME, RESTORE, SAVE};
pub(crate) use module::SLACK_BYTES;
pub(crate) use shortcut::{CALL, ShortName, shorten};

use sections::Sections;
use wasm_encoder::ComponentSectionId;
use wasmparser::{
    CanonicalFunction, ComponentAlias, ComponentExternalKind, Parser, Payload, Result,
};

/// Part of the name of each compiled file. Raise it when a rewritten upload comes out differently.
pub(crate) const VERSION: u32 = 4;

/// The component as it is compiled.
pub(crate) fn apply(component: &[u8]) -> Result<Vec<u8>> {
    returns::guard(make_resettable(component)?.as_deref().unwrap_or(component))
}

/// An export of the component whose name belongs to the host.
pub(crate) fn reserved_export(component: &[u8]) -> Result<Option<&str>> {
    let sections = Sections::read(component)?;
    for section in sections.borrowed(ComponentSectionId::Export.into()) {
        for export in wasmparser::ComponentExportSectionReader::new(section)? {
            let name = export?.name.name;
            if [SAVE, RESTORE, CALL].iter().any(|ours| ours.eq_ignore_ascii_case(name)) {
                return Ok(Some(name));
            }
        }
    }
    Ok(None)
}

/// `None` if it has state that cannot be restored. Each attempt then takes a new instance.
fn make_resettable(component: &[u8]) -> Result<Option<Vec<u8>>> {
    if has_hidden_state(component)? {
        return Ok(None);
    }
    let mut sections = Sections::read(component)?;
    for core_module in sections.contents_mut(ComponentSectionId::CoreModule.into()) {
        let Some(exposed) = module::expose(core_module)? else { return Ok(None) };
        *core_module = exposed.into();
    }
    Ok(accessors::append(sections.encode()))
}

/// Whether it has resources of its own, whose handles outlive a call, or may have core instances whose
/// exports cannot be seen: those of inner components, and of modules that have been given another
/// type. Toolchains do nest components without code, to give exports their types.
fn has_hidden_state(component: &[u8]) -> Result<bool> {
    let mut depth = 0;
    for payload in Parser::new(0).parse_all(component) {
        match payload? {
            Payload::InstanceSection(_) if depth > 1 => return Ok(true),
            Payload::ComponentExportSection(exports) => {
                for export in exports {
                    if export?.kind == ComponentExternalKind::Module {
                        return Ok(true);
                    }
                }
            }
            Payload::ComponentAliasSection(aliases) => {
                for alias in aliases {
                    if let ComponentAlias::InstanceExport {
                        kind: ComponentExternalKind::Module,
                        ..
                    } = alias?
                    {
                        return Ok(true);
                    }
                }
            }
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth -= 1,
            Payload::ComponentCanonicalSection(functions) => {
                for function in functions {
                    use CanonicalFunction::{Lift, Lower, ResourceDrop};
                    if !matches!(function?, Lift { .. } | Lower { .. } | ResourceDrop { .. }) {
                        return Ok(true);
                    }
                }
            }
            _ => {}
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_resettable(items: &str) -> bool {
        let component = wat::parse_str(format!("(component {items})")).unwrap();
        let rewritten = apply(&component).unwrap();
        wasmparser::Validator::new().validate_all(&rewritten).unwrap();
        reserved_export(&rewritten).unwrap().is_some()
    }

    fn instance_of(items: &str) -> String {
        format!("(core module $m {items}) (core instance (instantiate $m))")
    }

    #[test]
    fn only_a_component_whose_state_is_all_in_reach_is_made_resettable() {
        let plain = instance_of("(memory 1)");
        let set_reference = "(memory 1) (global (mut funcref) (ref.null func))
            (func (global.set 0 (ref.null func)))";
        for (items, expected) in [
            (plain.clone(), true),
            (format!("{plain} (component)"), true),
            (instance_of("(memory 1 1) (func (drop (memory.grow (memory.size))))"), true),
            (instance_of("(memory 1) (data \"\") (func (data.drop 0))"), true),
            (instance_of(""), false),
            (instance_of("(memory 1) (memory 1)"), false),
            (instance_of(set_reference), false),
            (
                instance_of(r#"(memory 1) (data (i32.const 1) "a") (data (i32.const 0) "\00\00")"#),
                false,
            ),
            (
                format!(
                    "{plain} (component (alias outer 1 0 (core module)) (core instance (instantiate 0)))"
                ),
                false,
            ),
            (
                format!(
                    r#"{plain} (export "m" (core module $m) (core module)) (core instance (instantiate 1))"#
                ),
                false,
            ),
            (format!("{plain} (core instance (instantiate $m))"), false),
            (format!("{plain} (component {plain})"), false),
            (
                format!("{plain} (type (resource (rep i32))) (core func (canon resource.new 0))"),
                false,
            ),
        ] {
            assert_eq!(is_resettable(&items), expected, "{items}");
        }
    }

    #[test]
    fn damaged_components_are_refused_or_rewritten_without_a_panic() {
        let items = instance_of(
            "(memory 1 2) (table 1 funcref) (global (mut i64) (i64.const 0)) (data (i32.const 8) \"a\")
            (func $rand (global.set 0 (i64.const 6364136223846793005)) (drop (i64.load (memory.size)))
                (table.set (i32.const 0) (ref.null func)))",
        );
        let whole = wat::parse_str(format!("(component {items})")).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let outcomes = (0..3000).map(|_| {
            let mut damaged = whole.clone();
            for _ in 0..random.u8(1..3) {
                damaged[random.usize(8..whole.len())] = random.u8(..);
            }
            apply(&damaged).is_ok()
        });
        assert!((100..2900).contains(&outcomes.filter(|&is_ok| is_ok).count()));
    }
}
