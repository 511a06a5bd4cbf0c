//! One result type for threads and for async code.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::Error;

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
pub struct Pending<T>(Pin<Box<dyn Future<Output = Result<T, Error>> + Send>>);

impl<T> Pending<T> {
    pub(super) fn new(result: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(Box::pin(result))
    }

    /// Blocks this thread until the result is known, which the client's timeout bounds.
    ///
    /// # Errors
    ///
    /// The command's [`Error`].
    pub fn wait(mut self) -> Result<T, Error> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match self.0.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(result) => return result,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(context)
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Pending").finish_non_exhaustive()
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
