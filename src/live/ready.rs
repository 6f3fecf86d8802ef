//! Tells which of many sockets are ready without looking at the rest: each has its own waker,
//! which queues its handle.

use crate::endpoint::Handle;
use socket2::Socket;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use tokio::io::Interest;
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};

#[derive(Default)]
struct Queue {
    handles: Vec<Handle>,
    driver: Option<Waker>,
}

#[derive(Clone, Default)]
pub struct ReadyQueue(Arc<Mutex<Queue>>);

struct Bell(Handle, ReadyQueue);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let mut queue = self.1.lock();
        queue.handles.push(self.0);
        if let Some(driver) = queue.driver.take() {
            driver.wake();
        }
    }
}

impl ReadyQueue {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Only for reading, since room to write would be reported after each datagram that is sent.
    pub fn watch(&self, handle: Handle, socket: Socket) -> io::Result<Watched> {
        self.watch_for(Interest::READABLE, handle, socket)
    }

    pub fn watch_stream(&self, handle: Handle, socket: Socket) -> io::Result<Watched> {
        self.watch_for(Interest::READABLE | Interest::WRITABLE, handle, socket)
    }

    fn watch_for(&self, interest: Interest, handle: Handle, socket: Socket) -> io::Result<Watched> {
        socket.set_nonblocking(true)?;
        let waker = Waker::from(Arc::new(Bell(handle, self.clone())));
        let watched = Watched { socket: register(socket, interest)?, waker };
        watched.again();
        Ok(watched)
    }

    /// The handles that rang. `context` is woken when the next one does.
    pub fn take(&self, context: &Context<'_>) -> Vec<Handle> {
        let mut queue = self.lock();
        queue.driver = Some(context.waker().clone());
        let mut handles = std::mem::take(&mut queue.handles);
        handles.sort_unstable();
        handles.dedup();
        handles
    }
}

/// Hands a descriptor to tokio's reactor.
#[expect(unsafe_code, reason = "tokio has no safe way to watch a socket2 socket or a timerfd")]
pub(super) fn register<T: AsRawFd>(owner: T, interest: Interest) -> io::Result<AsyncFd<T>> {
    // SAFETY: it is called with a `Socket` or an `Alarm`. Each owns one open descriptor for as
    // long as it lives, and neither is borrowed mutably afterwards.
    Ok(unsafe { AsyncFd::register_with_interest(owner, interest) }?)
}

pub struct Watched {
    socket: AsyncFd<Socket>,
    waker: Waker,
}

type Readiness<'a> = Poll<io::Result<AsyncFdReadyGuard<'a, Socket>>>;

impl Watched {
    pub fn socket(&self) -> &Socket {
        self.socket.get_ref()
    }

    /// Asks for another turn.
    pub fn again(&self) {
        self.waker.wake_by_ref();
    }

    /// `None` if it would block; the handle is then queued when it no longer would.
    pub fn read<T>(&self, call: impl FnMut(&Socket) -> io::Result<T>) -> Option<io::Result<T>> {
        self.attempt(AsyncFd::poll_read_ready, call)
    }

    /// For a stream.
    pub fn write<T>(&self, call: impl FnMut(&Socket) -> io::Result<T>) -> Option<io::Result<T>> {
        self.attempt(AsyncFd::poll_write_ready, call)
    }

    fn attempt<'a, T>(
        &'a self,
        poll: fn(&'a AsyncFd<Socket>, &mut Context<'_>) -> Readiness<'a>,
        mut call: impl FnMut(&Socket) -> io::Result<T>,
    ) -> Option<io::Result<T>> {
        loop {
            match poll(&self.socket, &mut Context::from_waker(&self.waker)) {
                Poll::Pending => return None,
                Poll::Ready(Err(error)) => return Some(Err(error)),
                Poll::Ready(Ok(mut guard)) => {
                    if let Ok(result) = guard.try_io(|socket| call(socket.get_ref())) {
                        return Some(result);
                    }
                }
            }
        }
    }
}
