//! The standard interfaces: WASI 0.2 with nothing granted, `keyvalue` over the transaction, and
//! `http` handlers. What a guest prints goes to its log.
//!
//! Most of WASI is wasmtime's, which knows nothing of our scheduler or of a tenant's share of
//! memory. So a hook around each of such a guest's calls to the host sees to both.

pub(crate) mod http;
mod keyvalue;

use crate::sandbox::Sandbox;
use crate::state::State;
use atoll_model::Objects;
use atoll_model::job::LogLevel;
use std::sync::atomic::Ordering::Relaxed;
use wasmtime::component::{ComponentType, Lift, Linker};
use wasmtime::{CallHook, CallHookHandler, StoreContextMut};
use wasmtime_wasi::p2::bindings::random::{insecure, random};
use wasmtime_wasi::random::{WasiRandom, WasiRandomCtx};
use wasmtime_wasi::{WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtxView, WasiHttpView};

/// What each open handle is charged as memory: about the most that the host keeps for one.
const HANDLE_BYTES: usize = 64 << 10;

impl<T> State<T> {
    fn wasi(&mut self) -> &mut Sandbox {
        self.wasi.get_or_insert_with(|| Sandbox::new(self.tenant.wall_clock.clone()))
    }

    /// Logs the lines that the guest has printed. Once a call `is_over`, a part of one counts too.
    fn log_output(&mut self, is_over: bool) {
        let Some(wasi) = &self.wasi else { return };
        let (stdout, stderr) = (wasi.stdout.take_lines(is_over), wasi.stderr.take_lines(is_over));
        stdout.iter().for_each(|line| self.write_log(LogLevel::Info, line));
        stderr.iter().for_each(|line| self.write_log(LogLevel::Warn, line));
    }

    /// Ends a call's output, and gives the last that it wrote to standard error.
    pub(crate) fn end_output(&mut self) -> Option<String> {
        self.log_output(true);
        self.wasi.as_ref()?.stderr.take_tail()
    }

    /// Charges for the handles and the response that the host keeps.
    fn charge_wasi(&mut self) -> wasmtime::Result<()> {
        let Some(wasi) = &mut self.wasi else { return Ok(()) };
        let more = wasi.table.iter_mut().count().saturating_sub(wasi.charged_handles);
        if more > 0 {
            wasi.charged_handles += more;
            self.allowance.take(more * HANDLE_BYTES)?;
        }
        self.allowance.cover(wasi.response_bytes.load(Relaxed))
    }
}

impl<T: Send> WasiView for State<T> {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        let Sandbox { context, table, .. } = self.wasi();
        WasiCtxView { ctx: context, table }
    }
}

impl<T: Send> WasiHttpView for State<T> {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        let Sandbox { http, offline, table, .. } = self.wasi();
        WasiHttpCtxView { ctx: http, hooks: offline, table }
    }
}

/// Runs around each call to the host of a guest that imports WASI.
pub(crate) struct Hook;

#[async_trait::async_trait]
impl<T: Objects + 'static> CallHookHandler<State<T>> for Hook {
    async fn handle_call_event(
        &self,
        mut store: StoreContextMut<'_, State<T>>,
        event: CallHook,
    ) -> wasmtime::Result<()> {
        let state = store.data_mut();
        if matches!(event, CallHook::CallingHost) {
            state.log_output(false);
            state.charge_wasi()?;
            state.timer.yield_if_due().await;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, ComponentType, Lift)]
#[component(enum)]
#[repr(u8)]
#[expect(dead_code, reason = "only guests make these")]
enum Severity {
    #[component(name = "trace")]
    Trace,
    #[component(name = "debug")]
    Debug,
    #[component(name = "info")]
    Info,
    #[component(name = "warn")]
    Warn,
    #[component(name = "error")]
    Error,
    #[component(name = "critical")]
    Critical,
}

/// Puts a note of each draw before wasmtime's random numbers, as no snapshot may have one.
fn link_random<T: Send + 'static>(linker: &mut Linker<State<T>>) -> wasmtime::Result<()> {
    fn draw<T>(state: &mut State<T>) -> &mut WasiRandomCtx {
        state.has_drawn_random = true;
        state.wasi().context.random()
    }
    linker.allow_shadowing(true);
    // Wasmtime's stays the same for as long as the instance lasts.
    linker
        .instance("wasi:random/insecure-seed@0.2.12")?
        .func_wrap("insecure-seed", |_, ()| Ok(((fastrand::u64(..), fastrand::u64(..)),)))?;
    random::add_to_linker::<_, WasiRandom>(linker, draw)?;
    insecure::add_to_linker::<_, WasiRandom>(linker, draw)
}

/// Adds the standard interfaces. It gives a linker for each form of `wasi:keyvalue` that goes by
/// the same name.
pub(crate) fn link<T: Objects + 'static>(
    mut linker: Linker<State<T>>,
) -> wasmtime::Result<[Linker<State<T>>; 2]> {
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    link_random(&mut linker)?;
    http::link(&mut linker)?;
    linker.instance("wasi:logging/logging@0.1.0-draft")?.func_wrap(
        "log",
        |mut store: StoreContextMut<'_, State<T>>, line: (Severity, String, String)| {
            let (severity, context, message) = line;
            let level = match severity {
                Severity::Trace | Severity::Debug => LogLevel::Debug,
                Severity::Info => LogLevel::Info,
                Severity::Warn => LogLevel::Warn,
                Severity::Error | Severity::Critical => LogLevel::Error,
            };
            let line = if context.is_empty() { message } else { format!("{context}: {message}") };
            store.data_mut().write_log(level, &line);
            Ok(())
        },
    )?;
    keyvalue::link(linker)
}
