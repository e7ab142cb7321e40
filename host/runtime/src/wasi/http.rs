//! Serves one request with a guest's `wasi:http` handler.
//!
//! Both bodies are whole in memory. An attempt may have to run again, and nothing of a response may
//! be seen before its transaction has committed.

use crate::state::State;
use crate::upload::{quote, refuse};
use atoll_model::{Code, Error, Limits, Objects, Payload, web};
use bytes::Bytes;
use futures_util::future::try_join;
use http_body_util::{BodyExt, Full};
use hyper::header::{CONTENT_LENGTH, HOST};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tokio::sync::oneshot;
use wasmtime::component::{ComponentExportIndex, Instance, Linker, Resource, TypedFunc};
use wasmtime::{Store, StoreContextMut};
use wasmtime_wasi_http::p2::bindings::http::types::{self, ErrorCode, Method, Scheme};
use wasmtime_wasi_http::p2::types::{
    HostIncomingRequest, HostOutgoingRequest, HostResponseOutparam,
};
use wasmtime_wasi_http::{WasiBody, WasiHttpView};

/// Any 0.2.x is found by this name.
pub(crate) const HANDLER: &str = "wasi:http/incoming-handler@0.2.0";
/// The version under which wasmtime defines it.
const TYPES: &str = "wasi:http/types@0.2.12";
/// The longest method or authority.
const MAX_NAME_BYTES: usize = 1_024;

pub(crate) type Handle =
    TypedFunc<(Resource<HostIncomingRequest>, Resource<HostResponseOutparam>), ()>;

pub(super) fn link<T: Objects + 'static>(linker: &mut Linker<State<T>>) -> wasmtime::Result<()> {
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)?;
    // Wasmtime's own keep a method or an authority of any length.
    let mut interface = linker.allow_shadowing(true).instance(TYPES)?;
    interface.func_wrap(
        "[method]outgoing-request.set-method",
        |mut store: StoreContextMut<'_, State<T>>,
         (request, method): (Resource<HostOutgoingRequest>, Method)| {
            if matches!(&method, Method::Other(name) if name.len() > MAX_NAME_BYTES) {
                return Ok((Err(()),));
            }
            let http = &mut store.data_mut().http();
            Ok((types::HostOutgoingRequest::set_method(http, request, method)?,))
        },
    )?;
    interface.func_wrap(
        "[method]outgoing-request.set-authority",
        |mut store: StoreContextMut<'_, State<T>>,
         (request, authority): (Resource<HostOutgoingRequest>, Option<String>)| {
            if authority.as_ref().is_some_and(|name| name.len() > MAX_NAME_BYTES) {
                return Ok((Err(()),));
            }
            let http = &mut store.data_mut().http();
            Ok((types::HostOutgoingRequest::set_authority(http, request, authority)?,))
        },
    )
}

/// The handler, if it has its type.
pub(crate) fn handler<T>(
    store: &mut Store<State<T>>,
    guest: Instance,
    export: &ComponentExportIndex,
) -> atoll_model::Result<Handle> {
    guest.get_typed_func(store, export).map_err(|error| {
        refuse(format!("`handle` does not have its type in {HANDLER}: {}", quote(&error)))
    })
}

/// Takes a packed [`web::Request`], and gives a packed [`web::Response`].
pub(crate) async fn serve<T: Objects + 'static>(
    store: &mut Store<State<T>>,
    handle: Handle,
    packed: &Payload,
    limits: &Limits,
) -> wasmtime::Result<Payload> {
    let asked: web::Request<'_> = web::unpack(packed)?;
    let mut request = hyper::Request::builder().method(asked.method).uri(asked.target);
    for (name, value) in asked.headers {
        request = request.header(name, &**value);
    }
    let body = Full::new(packed.body.slice_ref(asked.body)).map_err(|never| match never {});
    let request = request.header(HOST, asked.authority).body::<WasiBody>(body.boxed_unsync())?;

    let (sender, receiver) = oneshot::channel();
    let gathered = store.data_mut().wasi().response_bytes.clone();
    gathered.store(0, Relaxed);
    let mut http = store.data_mut().http();
    let scheme = if asked.is_https { Scheme::Https } else { Scheme::Http };
    let handles =
        (http.new_incoming_request(scheme, request)?, http.new_response_outparam(sender)?);
    let running = async {
        handle.call_async(&mut *store, handles).await?;
        let state = store.data_mut();
        if state.has_handles() {
            // What it has left open would keep the response from ending.
            state.end_output();
            (state.wasi, state.has_lost_handles) = (None, true);
        }
        wasmtime::Result::<_>::Ok(())
    };
    let receiving = async {
        let Ok(response) = receiver.await else {
            return Ok(Err(failed("it returned without setting a response")));
        };
        gather(response, asked.method == "HEAD", limits.max_transaction, &gathered).await
    };
    Ok(try_join(running, receiving).await?.1?)
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::Guest("guest_error".into()), format!("the handler failed: {}", quote(&cause)))
}

/// The outer error stops the guest. The inner one counts only if the guest ends without a trap,
/// which would say more.
async fn gather(
    response: Result<hyper::Response<WasiBody>, ErrorCode>,
    is_head: bool,
    most: usize,
    gathered: &AtomicUsize,
) -> wasmtime::Result<atoll_model::Result<Payload>> {
    let (head, mut body) = match response {
        Ok(response) => response.into_parts(),
        Err(code) => return Ok(Err(failed(code))),
    };
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame else { return Ok(Err(failed("it did not finish its body"))) };
        let piece = frame.into_data().unwrap_or_else(|_trailers| Bytes::new());
        if whole.len() + piece.len() > most {
            return Err(Error::limit("the response's body", "max_transaction", most).into());
        }
        whole.extend_from_slice(&piece);
        gathered.store(whole.len(), Relaxed);
    }
    // A response to HEAD, or a 304, gives the length of a body that it does not have.
    let declared = head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    if !is_head && head.status != 304 && declared.is_some_and(|it: usize| it != whole.len()) {
        return Ok(Err(failed("its body does not have the length that it declared")));
    }
    if !(200..600).contains(&head.status.as_u16()) {
        return Ok(Err(failed(format_args!("{} is no final status", head.status.as_u16()))));
    }
    let headers = head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes().into()));
    let (status, headers) = (head.status.as_u16(), headers.collect());
    Ok(Ok(web::pack(&web::Response { status, headers, body: whole.as_slice().into() })))
}
