//! One client's connection: a read, the commands in it, and a write, over and over.
//!
//! No timer runs while a client that has logged in is between requests.

use super::MemcacheFrontend;
use super::session::Session;
use super::transport;
use super::wire::Wire;
use crate::admission::{Account, FREE_BYTES, MemoryClaim, MinRate, Slot, Uptime};
use crate::listen;
use atoll_memcache::{Command, Decoder, MAX_LINE, Op};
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
    frontend: Arc<MemcacheFrontend>,
    slot: Arc<Slot>,
    /// In whose turns its commands run: the owner of its space, or else all who have none.
    account: Arc<Account>,
    wire: Wire,
    session: Session,
    decoder: Decoder,
    input: BytesMut,
    batch: Vec<Command>,
    /// Covers a large value that is being read.
    upload: Option<MemoryClaim>,
    /// That of a request of which only a part has come.
    rate: Option<MinRate>,
    heard_at: Uptime,
}

impl Connection {
    /// Serves a client from its first byte to its last.
    pub async fn accept(
        frontend: Arc<MemcacheFrontend>,
        slot: Arc<Slot>,
        stream: TcpStream,
    ) -> io::Result<()> {
        listen::tune(&stream, DEAD_TIME)?;
        let (session, mut first) = (Session::new(frontend.clone()), [0]);
        tokio::select! {
            biased;
            peeked = within(session.login.deadline(), stream.peek(&mut first)) => peeked?,
            () = slot.dismissal() => return Ok(()),
        };
        let opening = Box::pin(transport::open(&frontend, &slot, stream, first[0]));
        let Some(transport) = opening.await? else { return Ok(()) };
        let connection = Self {
            slot,
            account: frontend.admission.accounts.of_tenant(TenantId::default()),
            wire: Wire::new(transport, frontend.admission.body_timeout),
            session,
            decoder: Decoder::new(frontend.cluster.limits().max_item),
            input: BytesMut::new(),
            batch: Vec::new(),
            upload: None,
            rate: None,
            heard_at: Uptime::now(),
            frontend,
        };
        connection.serve().await
    }

    async fn serve(mut self) -> io::Result<()> {
        let slot = self.slot.clone();
        while !self.session.is_over() && self.receive().await? {
            let _busy = slot.begin();
            // One that comes from here on leaves time for the next request, which may have begun.
            let is_dismissed = slot.is_dismissed();
            let has_answered = self.answer_all().await?;
            self.session.login.space().inspect(|space| slot.assign(&space.owner));
            self.wire.send().await?;
            self.session.count_traffic(&mut self.wire);
            if has_answered && is_dismissed {
                break;
            }
            if self.input.is_empty() && self.decoder.is_between_requests() {
                self.rate = None;
            } else if has_answered || self.rate.is_none() {
                self.rate = Some(MinRate::new(self.frontend.admission.body_timeout));
            }
        }
        drop((self.session, self.input, self.upload));
        Box::pin(slot.close(self.wire.transport)).await;
        Ok(())
    }

    fn follow_login(&mut self) {
        let tenant = self.session.login.space().map(|it| it.owner.id).unwrap_or_default();
        if self.account.id != tenant {
            self.account = self.frontend.admission.accounts.of_tenant(tenant);
        }
    }

    /// Reads more, and says whether the connection is to go on.
    async fn receive(&mut self) -> io::Result<bool> {
        self.input.reserve(self.decoder.awaited().max(READ_BYTES).saturating_sub(self.input.len()));
        let login_deadline = self.session.login.deadline();
        let reading = within(login_deadline, self.wire.receive(&mut self.input));
        let bytes = match &mut self.rate {
            Some(rate) => rate.wait(reading).await?.inspect(|&it| rate.credit(it))?,
            None => tokio::select! {
                biased;
                bytes = reading => bytes?,
                () = self.slot.dismissal() => return Ok(false),
            },
        };
        self.heard_at = Uptime::now();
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
            self.follow_login();
            {
                let answering = pin!(self.session.answer(&mut self.batch, &mut self.wire, now));
                self.account.queue.run(answering).await?;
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
            let command = self.session.login.interpret(&self.frontend, command);
            let is_last = !matches!(command.op, Op::Item(_) | Op::Nothing);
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
