//! One result type for threads and for async code.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};

use mica_protocol::Status;

use super::Error;
use super::call::Answer;
use super::queue::Receipt;

/// What [`Pending::wait`] polls with, so that each receipt blocks in its turn.
static BLOCKING: LazyLock<Waker> = LazyLock::new(|| Arc::new(Blocking).into());

/// The result of a command that is on its way. [`wait`](Self::wait) for it, or `.await` it.
///
/// As a future it needs no particular runtime and never blocks one, and it is `Send + 'static`.
///
/// ```
/// async fn visit(client: &mica_client::Client) -> Result<Option<u64>, mica_client::Error> {
///     client.add("visits", "0").await?;
///     client.increment("visits", 1).await
/// }
/// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
/// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
/// # assert_eq!(futures_executor::block_on(visit(&client))?, Some(1));
/// # Ok::<(), mica_client::Error>(())
/// ```
///
/// Dropping it does not cancel the command; only the result is lost.
#[must_use = "the command is sent, but only `.wait()` or `.await` tells whether it worked"]
pub struct Pending<T>(Source<T>);

enum Source<T> {
    /// One command, which takes no allocation.
    Single {
        receipt: Receipt,
        misses_if_down: bool,
        finish: fn(Answer) -> Result<T, Error>,
    },
    Composed(Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>),
}

impl<T> Pending<T> {
    /// `result` may await nothing but receipts and other `Pending`s, one after another.
    pub(super) fn new(result: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(Source::Composed(Box::pin(result)))
    }

    pub(super) fn single(
        receipt: Receipt,
        misses_if_down: bool,
        finish: fn(Answer) -> Result<T, Error>,
    ) -> Self {
        Self(Source::Single {
            receipt,
            misses_if_down,
            finish,
        })
    }

    /// Blocks this thread until the result is known, which the client's timeout bounds.
    ///
    /// # Errors
    ///
    /// The command's [`Error`].
    pub fn wait(mut self) -> Result<T, Error> {
        match Pin::new(&mut self).poll(&mut Context::from_waker(&BLOCKING)) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("every outcome blocks until it is known"),
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.0 {
            Source::Single {
                receipt,
                misses_if_down,
                finish,
            } => Pin::new(receipt)
                .poll(context)
                .map(|outcome| match outcome {
                    Err(Error::Unavailable) if *misses_if_down => {
                        finish(Answer::of(Status::NotFound))
                    }
                    outcome => finish(outcome?),
                }),
            Source::Composed(result) => result.as_mut().poll(context),
        }
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Pending").finish_non_exhaustive()
    }
}

/// Whether the poll comes from [`Pending::wait`].
pub fn may_block(context: &Context<'_>) -> bool {
    std::ptr::eq(context.waker(), &*BLOCKING)
}

struct Blocking;

impl Wake for Blocking {
    fn wake(self: Arc<Self>) {
        unreachable!("a poll that blocks leaves no waker behind");
    }
}
