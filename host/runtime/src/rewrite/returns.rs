//! Makes long functions look at the epoch as they return.
//!
//! Wasmtime has compiled code look on entering a function and at the head of a loop. So thousands
//! of frames could each run their rest on the way back from a recursion, for minutes, unseen. An
//! empty loop before each way out closes that gap.
//!
//! It goes by a function's whole length, not by what follows its calls, since the compiler moves
//! arithmetic past a call to where its result is used.

use wasm_encoder::{ComponentSectionId, Encode, SectionId};
use wasmparser::{FunctionBody, Operator, Parser, Payload, Result};

/// A shorter function is left as it is: a stack full of them unwinds in a moment.
const LONG_BYTES: usize = 256;

/// `loop end`
const EMPTY_LOOP: [u8; 3] = [0x03, 0x40, 0x0B];

/// The module or component, with the loops put in.
pub(super) fn guard(wasm: &[u8]) -> Result<Vec<u8>> {
    // The innermost module or component so far, and those around it.
    let (mut output, mut outer) = (Vec::new(), Vec::new());
    let (mut code, mut bodies_left) = (Vec::new(), 0);
    for payload in Parser::new(0).parse_all(wasm) {
        match payload? {
            Payload::Version { range, .. } => {
                output.extend_from_slice(&wasm[range.start as usize..range.end as usize]);
            }
            Payload::ModuleSection { .. } | Payload::ComponentSection { .. } => {
                outer.push(std::mem::take(&mut output));
            }
            Payload::End(_) => {
                let Some(parent) = outer.pop() else { break };
                let inner = std::mem::replace(&mut output, parent);
                let id = match Parser::is_component(&inner) {
                    true => ComponentSectionId::Component,
                    false => ComponentSectionId::CoreModule,
                };
                push_section(&mut output, id.into(), &inner);
            }
            Payload::CodeSectionStart { count, .. } if count > 0 => {
                bodies_left = count;
                count.encode(&mut code);
            }
            Payload::CodeSectionEntry(body) => {
                guard_function(&body)?.as_slice().encode(&mut code);
                bodies_left -= 1;
                if bodies_left == 0 {
                    push_section(&mut output, SectionId::Code.into(), &std::mem::take(&mut code));
                }
            }
            other => {
                let (id, range) = other.as_section().expect("all else is a section");
                push_section(&mut output, id, &wasm[range.start as usize..range.end as usize]);
            }
        }
    }
    Ok(output)
}

fn push_section(output: &mut Vec<u8>, id: u8, contents: &[u8]) {
    output.push(id);
    contents.encode(output);
}

fn guard_function(body: &FunctionBody<'_>) -> Result<Vec<u8>> {
    let bytes = body.as_bytes();
    if bytes.len() < LONG_BYTES {
        return Ok(bytes.into());
    }
    let (mut output, mut copied) = (Vec::with_capacity(bytes.len()), 0);
    // A way out that lies before the first call is reached from one only through a loop.
    let (mut depth, mut has_called) = (0, false);
    for operator in body.get_operators_reader()?.into_iter_with_offsets() {
        let (operator, offset) = operator?;
        if has_called && may_return(&operator, depth) {
            let at = (offset - body.range().start) as usize;
            output.extend_from_slice(&bytes[copied..at]);
            output.extend_from_slice(&EMPTY_LOOP);
            copied = at;
        }
        match operator {
            Operator::Block { .. }
            | Operator::Loop { .. }
            | Operator::If { .. }
            | Operator::TryTable { .. } => depth += 1,
            Operator::End => depth = depth.saturating_sub(1),
            Operator::Call { .. } | Operator::CallIndirect { .. } | Operator::CallRef { .. } => {
                has_called = true;
            }
            _ => {}
        }
    }
    output.extend_from_slice(&bytes[copied..]);
    Ok(output)
}

/// `depth` is the number of blocks around it. A tail call looks at the epoch as any call does. An
/// exception that passes through has done so at its `throw`, or at the call that it came from.
fn may_return(operator: &Operator<'_>, depth: u32) -> bool {
    match operator {
        Operator::Return | Operator::Throw { .. } | Operator::ThrowRef => true,
        Operator::End => depth == 0,
        Operator::Br { relative_depth }
        | Operator::BrIf { relative_depth }
        | Operator::BrOnNull { relative_depth }
        | Operator::BrOnNonNull { relative_depth }
        | Operator::BrOnCast { relative_depth, .. }
        | Operator::BrOnCastFail { relative_depth, .. } => *relative_depth == depth,
        Operator::BrTable { targets } => {
            targets.default() == depth || targets.targets().flatten().any(|it| it == depth)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_out_of_a_long_function_that_has_called_gets_a_loop() {
        let padding = "nop ".repeat(LONG_BYTES);
        let with = |look: &str| {
            let text = format!(
                "(component (core module) (component (core module
                    (func call 0)
                    (func {padding})
                    (func (param i32) {padding}
                        local.get 0 br_if 0
                        call 0
                        block
                            local.get 0 br_if 0
                            local.get 0 {look} br_if 1
                            local.get 0 if {look} return end
                            local.get 0 {look} br_table 1 0
                        end
                        try_table local.get 0 br_if 0 {look} throw 0 end
                        {look})
                    (tag)
                    (data \"kept\"))))"
            );
            wat::parse_str(text).unwrap()
        };
        assert_eq!(guard(&with("")).unwrap(), with("loop end"));
    }
}
