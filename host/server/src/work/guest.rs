//! What is noted of each run of a guest's function: its count, its span and its lines.

use crate::telemetry::Origin;
use atoll_model::Result;
use atoll_txn::{Detail, Span, Transaction};
use std::pin::pin;
use std::sync::Arc;

/// Gives `run` the transaction, in which it runs this function of this module.
pub(super) async fn observe<T, F>(
    (module, function): (&Arc<str>, &Arc<str>),
    mut transaction: Transaction,
    run: impl FnOnce(Transaction) -> F,
) -> (Transaction, Result<T>)
where
    F: Future<Output = (Transaction, Result<T>)>,
{
    transaction.count_call();
    let span = Span::start("guest");
    span.set("atoll.module", Detail::Word(module));
    span.set("atoll.function", Detail::Word(function));
    let space = transaction.space().id;
    let origin = Origin { space, module: module.clone(), function: function.clone() };
    let (transaction, result) = span.around(pin!(origin.around(run(transaction)))).await;
    span.judge(&result);
    (transaction, result)
}
