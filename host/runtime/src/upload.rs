//! Works out what a tenant has uploaded, and makes machine code of it or says why not.

use crate::bindings::OFFERED;
use crate::fault::clip;
use atoll_model::{Code, Error, Result};
use std::borrow::Cow;
use std::fmt::Display;
use wasmparser::{Parser, Payload};
use wasmtime::Engine;
use wit_component::ComponentEncoder;

/// The compiler's time and memory grow faster than a function's size, so a huge one is refused early.
const MAX_FUNCTION_BYTES: usize = 2 << 20;

/// Sparse data is laid out densely, so a tiny upload can make a huge image.
const MAX_IMAGE_BYTES: usize = 256 << 20;

const HOW_TO_BUILD: &str = "Upload the .wasm file that `cargo build --release --target \
    wasm32-unknown-unknown` makes of a crate that uses atoll-sdk, or any component for the world \
    atoll:space/guest";

pub(crate) fn refuse(message: impl Into<String>) -> Error {
    Error::new(Code::InvalidModule, message)
}

/// A tool's complaint with its causes, cut short since it may quote the upload.
pub(crate) fn quote(error: &impl Display) -> String {
    clip(&format!("{error:#}"), 1024).into_owned()
}

/// The machine code of an upload, as wasmtime serialises it.
pub(crate) fn translate(engine: &Engine, upload: &[u8]) -> Result<Vec<u8>> {
    let image = engine
        .precompile_component(&to_component(upload)?)
        .map_err(|error| refuse(format!("the module cannot be compiled: {}", quote(&error))))?;
    if image.len() > MAX_IMAGE_BYTES {
        return Err(refuse(format!(
            "the module compiles to {} bytes of code and initial memory, and at most \
             {MAX_IMAGE_BYTES} are loaded; make it smaller, or its data less sparse",
            image.len()
        )));
    }
    Ok(image)
}

/// A component as it is, or a core module wrapped according to the WIT that it carries.
fn to_component(upload: &[u8]) -> Result<Cow<'_, [u8]>> {
    if let Some(what) = identify_other(upload) {
        return Err(refuse(format!("the upload is {what}. {HOW_TO_BUILD}")));
    }
    let has_wit = survey(upload)?;
    if Parser::is_component(upload) {
        return Ok(upload.into());
    }
    if !has_wit {
        return Err(refuse(format!("the upload is a core module with no WIT. {HOW_TO_BUILD}")));
    }
    let mut encoder = ComponentEncoder::default();
    let component = encoder.validate(true).module(upload).and_then(|encoder| encoder.encode());
    component.map(Cow::Owned).map_err(|error| {
        refuse(format!(
            "the module does not fit its WIT: {}. This host offers {OFFERED}, and nothing else. \
             {HOW_TO_BUILD}",
            quote(&error)
        ))
    })
}

/// What the upload is, if it does not even begin like WebAssembly.
fn identify_other(upload: &[u8]) -> Option<&'static str> {
    let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    Some(match upload {
        [0, b'a', b's', b'm', ..] => return None,
        [] => "empty",
        [0x7f, b'E', b'L', b'F', ..] => "native or precompiled code, which is never run",
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => "a compressed archive",
        _ if upload.iter().take(1024).all(is_text) => "text, not binary WebAssembly",
        _ => "not WebAssembly",
    })
}

/// Walks the sections, and says whether one of them holds WIT.
fn survey(upload: &[u8]) -> Result<bool> {
    let mut has_wit = false;
    for payload in Parser::new(0).parse_all(upload) {
        let payload = payload.map_err(|error| {
            refuse(format!("the module is cut off or damaged: {}. Upload it again", quote(&error)))
        })?;
        match payload {
            Payload::CustomSection(section) => {
                has_wit |= section.name().starts_with("component-type");
            }
            Payload::CodeSectionEntry(body) if body.as_bytes().len() > MAX_FUNCTION_BYTES => {
                return Err(refuse(format!(
                    "a wasm function has {} bytes of code, and at most {MAX_FUNCTION_BYTES} are \
                     compiled; split it, or inline less",
                    body.as_bytes().len()
                )));
            }
            _ => {}
        }
    }
    Ok(has_wit)
}
