//! What is noted of each run of a guest's function: its count, its span and its lines.

use super::Call;
use atoll_model::Result;
use atoll_runtime::Origin;
use atoll_txn::{Detail, Span, Transaction};
use std::pin::pin;

/// Gives `run` the transaction, in which it runs the call.
pub(super) async fn observe<T, F>(
    Call { module, function, principal, .. }: &Call,
    mut transaction: Transaction,
    run: impl FnOnce(Origin, Transaction) -> F,
) -> (Transaction, Result<T>)
where
    F: Future<Output = (Transaction, Result<T>)>,
{
    transaction.count_call();
    let span = Span::start("guest");
    span.set("atoll.module", Detail::Word(module));
    span.set("atoll.function", Detail::Word(function));
    let space = transaction.space().id;
    let (module, function, principal) = (module.clone(), function.clone(), principal.clone());
    let origin = Origin { space, module, function, principal };
    let (transaction, result) = span.around(pin!(run(origin, transaction))).await;
    span.judge(&result);
    (transaction, result)
}
