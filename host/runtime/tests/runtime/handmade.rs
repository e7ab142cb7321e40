//! Modules that no SDK would make.

use crate::node::built;
use wasmparser::{Parser, Payload};

/// A core module with one function, `f`. `items` come first, so they may be imports. `call` is the
/// body of `f`, which leaves its reply at address 64; the zeros there are an empty JSON result.
/// If `items` has a function `$describing`, `describe` calls it.
pub fn module(items: &str, call: &str) -> Vec<u8> {
    let describing = if items.contains("$describing") { "call $describing" } else { "" };
    let name_and_kind = [b"ffun", b"ctio", b"n   "].map(|word| u32::from_le_bytes(*word));
    let entry_points = store(0, &[8, 1, 32, 1, 33, 8]) + &store(32, &name_and_kind);
    let text = format!(
        r#"(module {items}
            (memory $memory (export "memory") 32)
            (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
                (if (result i32) (i32.ge_u (local.get 3) (i32.const 32768))
                    (then (i32.shl (memory.grow $memory (i32.const 2)) (i32.const 16)))
                    (else (select (i32.const 768) (i32.const 1024) (i32.eq (local.get 3) (i32.const 1))))))
            (func (export "atoll:space/handler@0.1.0#describe") (result i32)
                {entry_points} {describing} i32.const 0)
            (func (export "atoll:space/handler@0.1.0#call") (param i32 i32 i32 i32 i32) (result i32)
                (local $i i32) {call} i32.const 64))"#
    );
    with_wit(wat::parse_str(text).unwrap(), &wit())
}

/// Instructions that store 32-bit words from `address` on.
pub fn store(address: u32, words: &[u32]) -> String {
    let store = |(at, word)| format!("(i32.store $memory (i32.const {at}) (i32.const {word}))");
    (address..).step_by(4).zip(words).map(store).collect()
}

/// The encoded world, taken from a real guest.
pub fn wit() -> Vec<u8> {
    let guest = built("rogue");
    let section = Parser::new(0).parse_all(&guest).find_map(|payload| match payload.unwrap() {
        Payload::CustomSection(section) if section.name().starts_with("component-type") => {
            Some(section.data().to_vec())
        }
        _ => None,
    });
    section.unwrap()
}

pub fn with_wit(mut module: Vec<u8>, wit: &[u8]) -> Vec<u8> {
    let bytes: String = wit.iter().map(|byte| format!("\\{byte:02x}")).collect();
    let carrier = wat::parse_str(format!(r#"(module (@custom "component-type" "{bytes}"))"#));
    module.extend(&carrier.unwrap()[8..]);
    module
}
