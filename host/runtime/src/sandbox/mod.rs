//! What the host keeps for an instance that has used WASI: a context with nothing granted, its
//! open handles, and what it has printed.

mod output;

use crate::WallClock;
use output::Output;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{HostWallClock, WasiCtx};
use wasmtime_wasi_http::{RequestOptions, WasiBody, WasiHttpCtx, WasiHttpHooks};

pub(crate) const MAX_RANDOM_BYTES: u32 = 64 << 10;
/// The streams, buckets, headers and so on that an instance may have open at once.
const MAX_HANDLES: usize = 1_024;
const MAX_HEADER_BYTES: usize = 32 << 10;
const CHUNK_BYTES: usize = 32 << 10;

type Sending = Box<dyn Future<Output = wasmtime_wasi_http::Result<()>> + Send>;
type Sent = wasmtime_wasi_http::Result<(hyper::Response<WasiBody>, Sending)>;

pub(crate) struct Sandbox {
    pub context: WasiCtx,
    pub http: WasiHttpCtx,
    pub offline: Offline,
    pub table: ResourceTable,
    pub charged_handles: usize,
    /// The length of the response's body so far.
    pub response_bytes: Arc<AtomicUsize>,
    pub stdout: Output,
    pub stderr: Output,
}

impl Sandbox {
    pub fn new(wall_clock: WallClock) -> Box<Self> {
        let (stdout, stderr) = (Output::default(), Output::default());
        let context = WasiCtx::builder()
            .stdout(stdout.clone())
            .stderr(stderr.clone())
            .wall_clock(ClusterTime(wall_clock))
            .max_random_size(MAX_RANDOM_BYTES.into())
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .build();
        let (mut http, mut table) = (WasiHttpCtx::new(), ResourceTable::new());
        http.set_field_size_limit(MAX_HEADER_BYTES);
        table.set_max_capacity(MAX_HANDLES);
        Box::new(Self {
            context,
            http,
            offline: Offline,
            table,
            charged_handles: 0,
            response_bytes: Arc::default(),
            stdout,
            stderr,
        })
    }
}

struct ClusterTime(WallClock);

impl HostWallClock for ClusterTime {
    fn resolution(&self) -> Duration {
        Duration::from_millis(1)
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.0())
    }
}

/// Denies every request that a guest makes: it could not be rolled back.
pub(crate) struct Offline;

impl WasiHttpHooks for Offline {
    fn send_request(
        &mut self,
        _: hyper::Request<WasiBody>,
        _: Option<RequestOptions>,
        _: Sending,
    ) -> Box<dyn Future<Output = Sent> + Send> {
        Box::new(async { Err(wasmtime_wasi_http::Error::HttpRequestDenied) })
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        CHUNK_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use wasmtime_wasi::clocks::WasiClocksCtxView;
    use wasmtime_wasi::p2::bindings::clocks::wall_clock::Host;

    #[test]
    fn the_wall_clock_is_the_one_given_and_not_the_machines() {
        let Sandbox { context, table, .. } = &mut *Sandbox::new(Arc::new(|| 7_250));
        let now = WasiClocksCtxView { ctx: context.clocks(), table }.now().unwrap();
        assert_eq!((now.seconds, now.nanoseconds), (7, 250_000_000));
    }
}
