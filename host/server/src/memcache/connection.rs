//! One client's connection: a read, the commands in it, and a write, over and over.
//!
//! No timer runs while a client that has logged in is between requests.

use super::Memcache;
use super::session::Session;
use super::transport::Transport;
use super::wire::{Pace, Wire};
use crate::admission::budgets::{FREE_BYTES, Memory};
use crate::admission::connections::Seat;
use crate::admission::uptime::Uptime;
use crate::listen;
use atoll_memcache::{Ask, Command, Decoder, MAX_LINE};
use atoll_model::TenantId;
use bytes::BytesMut;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpStream;
use tokio::time::timeout_at;

/// The size of the input buffer, unless it holds a value for which memory has been claimed.
const READ_BYTES: usize = FREE_BYTES;
const _: () = assert!(READ_BYTES > MAX_LINE);
/// The most commands in flight.
const BATCH_COMMANDS: usize = 256;
/// How long a client's host may answer nothing, not even a keep-alive.
const DEAD_TIME: Duration = Duration::from_secs(120);

pub struct Connection {
    memcache: Arc<Memcache>,
    seat: Arc<Seat>,
    wire: Wire,
    session: Session,
    decoder: Decoder,
    input: BytesMut,
    batch: Vec<Command>,
    /// Covers a large value that is being read.
    upload: Option<Memory>,
    /// That of a request of which only a part has come.
    pace: Option<Pace>,
    heard_at: Uptime,
}

impl Connection {
    /// Serves a client from its first byte to its last.
    pub async fn accept(
        memcache: Arc<Memcache>,
        seat: Arc<Seat>,
        stream: TcpStream,
    ) -> io::Result<()> {
        listen::tune(&stream, DEAD_TIME)?;
        let (session, mut first) = (Session::new(memcache.clone()), [0]);
        tokio::select! {
            biased;
            peeked = within(session.login.deadline(), stream.peek(&mut first)) => peeked?,
            () = seat.dismissal() => return Ok(()),
        };
        let opening = Box::pin(Transport::open(&memcache, &seat, stream, first[0]));
        let Some(transport) = opening.await? else { return Ok(()) };
        let connection = Self {
            seat,
            wire: Wire::new(transport, memcache.door.body_timeout),
            session,
            decoder: Decoder::new(memcache.door.cluster.limits().max_item),
            input: BytesMut::new(),
            batch: Vec::new(),
            upload: None,
            pace: None,
            heard_at: Uptime::now(),
            memcache,
        };
        connection.serve().await
    }

    async fn serve(mut self) -> io::Result<()> {
        let seat = self.seat.clone();
        while !self.session.is_over() && self.receive().await? {
            let _busy = seat.begin();
            // One that comes during this round leaves the next request, if begun, its own round.
            let is_dismissed = seat.is_dismissed();
            let has_answered = self.answer_all().await?;
            self.tenant().into_iter().for_each(|tenant| seat.assign(tenant.0));
            self.wire.send().await?;
            self.session.count_traffic(&mut self.wire);
            if has_answered && is_dismissed {
                break;
            }
            if self.input.is_empty() && self.decoder.is_between_requests() {
                self.pace = None;
            } else if has_answered || self.pace.is_none() {
                self.pace = Some(Pace::new(Instant::now(), self.memcache.door.body_timeout));
            }
        }
        drop((self.session, self.input, self.upload));
        Box::pin(self.wire.transport.close(&seat)).await;
        Ok(())
    }

    fn tenant(&mut self) -> Option<TenantId> {
        self.session.login.space().map(|space| space.entered.tenant)
    }

    /// Reads more, and says whether the connection is to go on.
    async fn receive(&mut self) -> io::Result<bool> {
        self.input.reserve(self.decoder.awaited().max(READ_BYTES).saturating_sub(self.input.len()));
        let login_deadline = self.session.login.deadline();
        let deadline = self.pace.map(|pace| pace.deadline).into_iter().chain(login_deadline).min();
        let reading = within(deadline, self.wire.receive(&mut self.input));
        let bytes = tokio::select! {
            biased;
            bytes = reading => bytes?,
            () = self.seat.dismissal(), if self.pace.is_none() => return Ok(false),
        };
        self.heard_at = Uptime::now();
        if let Some(pace) = &mut self.pace {
            pace.advance(bytes, Instant::now());
        }
        Ok(bytes > 0 && login_deadline.is_none_or(|deadline| Instant::now() < deadline))
    }

    /// Answers every whole command in the input, and says whether there was any.
    async fn answer_all(&mut self) -> io::Result<bool> {
        let mut has_answered = false;
        while !self.session.is_over() {
            self.gather();
            if self.batch.is_empty() && self.decoder.awaited() > READ_BYTES && self.upload.is_none()
            {
                Box::pin(self.claim_upload()).await;
            }
            if self.batch.is_empty() {
                break;
            }
            let now = if has_answered { Uptime::now() } else { self.heard_at };
            let tenant = self.tenant().unwrap_or_default();
            {
                let answering = pin!(self.session.answer(&mut self.batch, &mut self.wire, now));
                self.memcache.door.worker.admission.run(tenant, answering).await?;
            }
            has_answered = true;
            if self.upload.take().is_some() {
                self.input = BytesMut::from(&self.input[..]);
            }
        }
        Ok(has_answered)
    }

    /// Decodes the commands that may be in flight together.
    fn gather(&mut self) {
        while self.batch.len() < BATCH_COMMANDS
            && let Some(command) = self.decoder.decode(&mut self.input)
        {
            let command = self.session.login.interpret(&self.memcache.door, command);
            let is_last = !matches!(command.ask, Ask::Item(_) | Ask::Nothing);
            self.batch.push(command);
            if is_last {
                break;
            }
        }
    }

    async fn claim_upload(&mut self) {
        match self.session.claim(self.decoder.awaited()).await {
            Ok(memory) => self.upload = Some(memory),
            Err(error) => self.batch.extend(self.decoder.refuse_value(error)),
        }
    }
}

async fn within<T>(
    deadline: Option<Instant>,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    match deadline {
        None => work.await,
        Some(deadline) => timeout_at(deadline.into(), work).await?,
    }
}
