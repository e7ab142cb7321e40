//! The spans of a trace. This crate says where they start and end, and a [`Recorder`] gives them
//! their ids and times.
//!
//! A span is the parent of those that start within the future that it is put [around](Span::around).
//! Where no request is traced, starting one is a look at a thread's variable.

use atoll_model::{Code, Error, Result};
use bytes::Bytes;
use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;

/// Starts a forwarded operation that has a context before it. No MessagePack starts so.
const CONTEXT_MARK: u8 = 0xC1;

/// The ids of a trace and of one of its spans, by which another node carries it on.
pub type SpanIds = [u8; 24];

/// The value of a span's attribute. It is never a tenant's key or data.
#[derive(Clone, Copy)]
pub enum Detail<'a> {
    /// A count.
    Number(u64),
    /// A name, or a word of ours.
    Word(&'a str),
}

/// Records one span, which ends when this is dropped.
pub trait Recorder: Send + Sync {
    /// Starts a span within this one.
    fn child(&self, name: &'static str) -> Span;

    /// Sets an attribute.
    fn set(&self, key: &'static str, detail: Detail<'_>);

    /// Marks it as failed, with the code of the error.
    fn fail(&self, code: &str);

    /// Its ids, if it is being recorded.
    fn ids(&self) -> Option<SpanIds>;
}

/// A span, or none. It ends when its last clone is dropped.
#[derive(Clone)]
pub struct Span(Option<Arc<dyn Recorder>>);

thread_local! {
    static CURRENT: RefCell<Span> = const { RefCell::new(Span::NONE) };
}

impl Span {
    /// It records nothing.
    pub const NONE: Self = Self(None);

    /// A span that `recorder` records.
    pub fn new(recorder: Arc<dyn Recorder>) -> Self {
        Self(Some(recorder))
    }

    /// The current span, to go on with on another thread.
    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    /// Starts a span within the current one, if there is one.
    pub fn start(name: &'static str) -> Self {
        CURRENT.with_borrow(|current| current.0.as_ref().map_or(Self::NONE, |it| it.child(name)))
    }

    /// Whether it records anything.
    pub fn is_some(&self) -> bool {
        self.0.is_some()
    }

    /// Sets an attribute.
    pub fn set(&self, key: &'static str, detail: Detail<'_>) {
        if let Some(recorder) = &self.0 {
            recorder.set(key, detail);
        }
    }

    /// Marks it as failed if `result` is an error.
    pub fn judge<T>(&self, result: &Result<T>) {
        if let Err(error) = result {
            self.fail(error);
        }
    }

    /// The error's message may quote a tenant's data, and so may a guest's own code.
    pub(crate) fn fail(&self, error: &Error) {
        if let Some(recorder) = &self.0 {
            let is_guests = matches!(error.code, Code::Guest(_));
            recorder.fail(if is_guests { "guest_error" } else { error.code.word() });
        }
    }

    /// Drives `future` with this as the current span.
    pub fn around<F: Future>(&self, mut future: Pin<&mut F>) -> impl Future<Output = F::Output> {
        poll_fn(move |context| {
            let outer = self.is_some().then(|| CURRENT.replace(self.clone()));
            let poll = future.as_mut().poll(context);
            outer.into_iter().for_each(|outer| CURRENT.set(outer));
            poll
        })
    }

    /// Puts its ids before an encoded operation.
    pub(crate) fn attach(&self, operation: &mut Bytes) {
        if let Some(ids) = self.0.as_ref().and_then(|recorder| recorder.ids()) {
            *operation = [&[CONTEXT_MARK], &ids[..], &operation[..]].concat().into();
        }
    }

    /// Takes off what [`Self::attach`] has put there, if anything.
    pub(crate) fn detach(operation: &mut Bytes) -> Option<SpanIds> {
        let ids = *operation.strip_prefix(&[CONTEXT_MARK])?.first_chunk()?;
        *operation = operation.slice(1 + size_of::<SpanIds>()..);
        Some(ids)
    }
}
