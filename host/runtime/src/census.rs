//! Counts the parts of a component for which wasmtime takes memory without asking the limiter, or time
//! without looking at the epoch.

use crate::memory::{MAX_HANDLE_TABLES, MAX_PASSIVE_ELEMENTS};
use wasmparser::{
    ComponentAlias, ComponentExternalKind, ComponentInstance, ComponentOuterAliasKind,
    ComponentTypeRef, Element, ElementItems, ElementKind, Encoding, FunctionBody, Operator, Parser,
    Payload, Result,
};

/// The tables of a component that is known only once it is passed in.
const UNKNOWN: usize = usize::MAX;

/// A `throw` looks at each `catch` that is in force in each frame, and cannot be stopped meanwhile.
const MAX_CATCHES: usize = 256;

/// A module or component that is being read.
#[derive(Default)]
struct Scope {
    is_component: bool,
    /// Whether it lifts or lowers anything, and so can fill a table of handles.
    has_table: bool,
    /// The tables of the components that it instantiates.
    inner_tables: usize,
    /// The tables in an instance of each component that it can name, by index.
    components: Vec<usize>,
}

impl Scope {
    fn tables_of(&self, component: u32) -> usize {
        self.components.get(component as usize).copied().unwrap_or(UNKNOWN)
    }
}

/// What the component has too much of, if anything.
pub(crate) fn excess(component: &[u8]) -> Result<Option<String>> {
    let (mut scope, mut outer) = (Scope::default(), Vec::new());
    let (mut tables, mut elements) = (0, 0);
    let (mut has_tags, mut bodies) = (false, Vec::new());
    for payload in Parser::new(0).parse_all(component) {
        match payload? {
            Payload::Version { encoding, .. } => {
                let is_component = encoding == Encoding::Component;
                let inner = Scope { is_component, ..Scope::default() };
                outer.push(std::mem::replace(&mut scope, inner));
            }
            Payload::End(_) => {
                let inner = std::mem::replace(&mut scope, outer.pop().unwrap_or_default());
                tables = inner.inner_tables.saturating_add(inner.has_table.into());
                scope.components.extend(inner.is_component.then_some(tables));
            }
            Payload::ElementSection(section) => {
                for segment in section {
                    elements += passive_elements(&segment?);
                }
            }
            Payload::TagSection(_) => has_tags = true,
            Payload::CodeSectionEntry(body) => bodies.push(body),
            other => note(other, &mut scope, &outer)?,
        }
    }
    let mut catches = 0;
    for body in bodies.iter().filter(|_| has_tags) {
        catches = catches.max(most_catches(body)?);
    }
    Ok(if tables > MAX_HANDLE_TABLES {
        Some(format!(
            "the component is composed of more than {MAX_HANDLE_TABLES} instances, or passes \
             components between them; compose it of fewer"
        ))
    } else if elements > MAX_PASSIVE_ELEMENTS {
        Some(format!(
            "the module has {elements} passive segments and elements, and at most \
             {MAX_PASSIVE_ELEMENTS} are loaded; make the segments active"
        ))
    } else if catches > MAX_CATCHES {
        Some(format!(
            "a wasm function has {catches} catch clauses in force at once, and at most \
             {MAX_CATCHES} are run; split it, or inline less"
        ))
    } else {
        None
    })
}

/// The most catch clauses that are in force at any point of a function.
fn most_catches(body: &FunctionBody<'_>) -> Result<usize> {
    let (mut most, mut now, mut outer) = (0, 0, Vec::new());
    for operator in body.get_operators_reader()? {
        match operator? {
            Operator::Block { .. } | Operator::Loop { .. } | Operator::If { .. } => outer.push(now),
            Operator::TryTable { try_table } => {
                outer.push(now);
                now += try_table.catches.len();
                most = most.max(now);
            }
            Operator::End => now = outer.pop().unwrap_or(0),
            _ => {}
        }
    }
    Ok(most)
}

/// The segment itself counts as one.
fn passive_elements(segment: &Element<'_>) -> usize {
    match (&segment.kind, &segment.items) {
        (ElementKind::Passive, ElementItems::Functions(items)) => 1 + items.count() as usize,
        (ElementKind::Passive, ElementItems::Expressions(_, items)) => 1 + items.count() as usize,
        _ => 0,
    }
}

/// Follows the sections that name a component or instantiate one.
fn note(section: Payload<'_>, scope: &mut Scope, outer: &[Scope]) -> Result<()> {
    match section {
        Payload::ComponentCanonicalSection(_) => scope.has_table = true,
        Payload::ComponentInstanceSection(instances) => {
            for instance in instances {
                if let ComponentInstance::Instantiate { component_index, .. } = instance? {
                    let tables = scope.tables_of(component_index);
                    scope.inner_tables = scope.inner_tables.saturating_add(tables);
                }
            }
        }
        Payload::ComponentImportSection(imports) => {
            for import in imports {
                if let ComponentTypeRef::Component(_) = import?.ty {
                    scope.components.push(UNKNOWN);
                }
            }
        }
        Payload::ComponentExportSection(exports) => {
            for export in exports {
                let export = export?;
                if export.kind == ComponentExternalKind::Component {
                    scope.components.push(scope.tables_of(export.index));
                }
            }
        }
        Payload::ComponentAliasSection(aliases) => {
            for alias in aliases {
                let tables = match alias? {
                    ComponentAlias::InstanceExport {
                        kind: ComponentExternalKind::Component,
                        ..
                    } => UNKNOWN,
                    ComponentAlias::Outer {
                        kind: ComponentOuterAliasKind::Component,
                        count,
                        index,
                    } => {
                        let source = outer.iter().chain([&*scope]).nth_back(count as usize);
                        source.map_or(UNKNOWN, |source| source.tables_of(index))
                    }
                    _ => continue,
                };
                scope.components.push(tables);
            }
        }
        _ => {}
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excess_of(items: &str) -> Option<String> {
        excess(&wat::parse_str(format!("(component $top {items})")).unwrap()).unwrap()
    }

    #[test]
    fn instances_that_can_hold_handles_are_counted_however_they_nest() {
        let composed = |pairs: usize| {
            let instances = "(instance (instantiate $pair))".repeat(pairs);
            excess_of(&format!(
                "(core module)
                (component $shim)
                (component $leaf (type $r (resource (rep i32))) (core func (canon resource.new $r)))
                (component $pair
                    (alias outer $top $leaf (component $one))
                    (alias outer $top $shim (component $none))
                    (instance (instantiate $one))
                    (instance (instantiate $one))
                    (instance (instantiate $none)))
                {instances}"
            ))
        };
        assert_eq!(composed(MAX_HANDLE_TABLES / 2), None);
        assert!(composed(MAX_HANDLE_TABLES / 2 + 1).unwrap().contains("compose it of fewer"));
        let passed = r#"(import "c" (component $c)) (instance (instantiate $c))"#;
        assert!(excess_of(passed).unwrap().contains("passes components"));
    }

    #[test]
    fn catch_clauses_add_up_only_while_they_nest() {
        let open = format!("try_table {} block ", "(catch 0 0)".repeat(MAX_CATCHES / 2 + 1));
        let with = |code: String| excess_of(&format!("(core module (tag) (func {code}))"));
        assert_eq!(with(format!("{open} end end {open} end end")), None);
        assert!(with(format!("{open} {open} end end end end")).unwrap().contains("258 catch"));
    }

    #[test]
    fn only_passive_elements_are_counted() {
        let functions = "0 ".repeat(MAX_PASSIVE_ELEMENTS);
        let with =
            |mode: &str| excess_of(&format!("(core module (func) (elem {mode} func {functions}))"));
        assert!(with("").unwrap().contains("passive"));
        assert_eq!((with("declare"), with("(i32.const 0)")), (None, None));
    }
}
