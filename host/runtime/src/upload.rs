//! Works out what a tenant has uploaded, and makes machine code of it or says why not.

use crate::bindings::OFFERED;
use crate::fault::clip;
use crate::{census, rewrite};
use atoll_model::{Code, Error, Result};
use std::borrow::Cow;
use std::fmt::Display;
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME as PREVIEW_1,
    WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER as ADAPTER,
};
use wasmparser::{Parser, Payload};
use wasmtime::Engine;
use wit_component::ComponentEncoder;

/// The compiler's time and memory grow faster than a function's size, so a huge one is refused early.
const MAX_FUNCTION_BYTES: usize = 2 << 20;

/// Sparse data is laid out densely, so a tiny upload can make a huge image.
const MAX_IMAGE_BYTES: usize = 256 << 20;

const HOW_TO_BUILD: &str = "Upload the .wasm file that `atoll build` makes, or that `cargo build \
    --release --target wasm32-unknown-unknown` makes of a crate that uses atoll-sdk, or any \
    component for the world atoll:space/guest or wasi:http/proxy";

pub(crate) fn refuse(message: impl Into<String>) -> Error {
    Error::new(Code::InvalidModule, message)
}

/// A tool's complaint with its causes, cut short since it may quote the upload.
pub(crate) fn quote(error: &impl Display) -> String {
    clip(&format!("{error:#}"), 1024).into_owned()
}

fn damaged(error: impl Display) -> Error {
    refuse(format!("the module is cut off or damaged: {}. Upload it again", quote(&error)))
}

/// The machine code of an upload, as wasmtime serialises it.
pub(crate) fn translate(engine: &Engine, upload: &[u8]) -> Result<Vec<u8>> {
    let component = to_component(upload)?;
    if let Some(excess) = census::excess(&component).map_err(damaged)? {
        return Err(refuse(excess));
    }
    if let Some(name) = rewrite::reserved_export(&component).map_err(damaged)? {
        return Err(refuse(format!(
            "the export `{name}` has a name that the host uses; rename it"
        )));
    }
    let component = rewrite::apply(&component).map_err(damaged)?;
    let image = engine
        .precompile_component(&component)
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
    let Survey { has_wit, uses_preview_1 } = survey(upload)?;
    if Parser::is_component(upload) {
        return Ok(upload.into());
    }
    if !has_wit {
        return Err(refuse(format!("the upload is a core module with no WIT. {HOW_TO_BUILD}")));
    }
    let mut encoder = ComponentEncoder::default();
    let mut wrapping = encoder.validate(true).module(upload);
    if uses_preview_1 {
        wrapping = wrapping.and_then(|encoder| encoder.adapter(PREVIEW_1, ADAPTER));
    }
    let component = wrapping.and_then(|encoder| encoder.encode());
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

#[derive(Default)]
struct Survey {
    has_wit: bool,
    uses_preview_1: bool,
}

/// Walks the sections.
fn survey(upload: &[u8]) -> Result<Survey> {
    let mut survey = Survey::default();
    for payload in Parser::new(0).parse_all(upload) {
        match payload.map_err(damaged)? {
            Payload::CustomSection(section) => {
                survey.has_wit |= section.name().starts_with("component-type");
            }
            Payload::ImportSection(section) => {
                let mut imports = section.into_imports().map_while(Result::ok);
                survey.uses_preview_1 |= imports.any(|import| import.module == PREVIEW_1);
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
    Ok(survey)
}
