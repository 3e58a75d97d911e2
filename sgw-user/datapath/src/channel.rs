//! A channel for threads of different priorities.
//!
//! `std::sync::mpsc` spins while the other side is in the middle of a call. A real-time thread that
//! has preempted that side spins until the kernel throttles it, which takes a second. Here it sleeps
//! on a lock instead, so that the other side can finish.

use std::{
    mem,
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::Duration,
};

use crate::lock;

struct Channel<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    messages: Vec<T>,
    /// Zero once the receiver is gone.
    capacity: usize,
    senders: usize,
}

pub struct Sender<T>(Arc<Channel<T>>);

pub struct Receiver<T>(Arc<Channel<T>>);

pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let state = State {
        messages: Vec::new(),
        capacity,
        senders: 1,
    };
    let channel = Arc::new(Channel {
        state: Mutex::new(state),
        changed: Condvar::new(),
    });
    (Sender(Arc::clone(&channel)), Receiver(channel))
}

pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(usize::MAX)
}

impl<T> Sender<T> {
    /// Gives the message back if the channel is full or the receiver is gone.
    pub fn send(&self, message: T) -> Result<(), T> {
        let mut state = lock(&self.0.state);
        if state.messages.len() >= state.capacity {
            return Err(message);
        }
        let was_empty = state.messages.is_empty();
        state.messages.push(message);
        drop(state);
        if was_empty {
            self.0.changed.notify_one();
        }
        Ok(())
    }
}

impl<T> Receiver<T> {
    /// Takes all messages, oldest first, and waits up to `timeout` if there is none. Returns `None`
    /// once the channel is empty and all senders are gone.
    pub fn receive(&self, timeout: Duration) -> Option<Vec<T>> {
        let is_idle = |state: &mut State<T>| state.messages.is_empty() && state.senders > 0;
        let waited = (self.0.changed).wait_timeout_while(lock(&self.0.state), timeout, is_idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let messages = mem::take(&mut state.messages);
        (!messages.is_empty() || state.senders > 0).then_some(messages)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        lock(&self.0.state).senders += 1;
        Self(Arc::clone(&self.0))
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.senders -= 1;
        let was_last = state.senders == 0;
        drop(state);
        if was_last {
            self.0.changed.notify_one();
        }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.capacity = 0;
        state.messages.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::{AtomicBool, Ordering::SeqCst},
        thread,
    };

    use nix::{
        sched::{CpuSet, sched_getcpu, sched_setaffinity},
        unistd::Pid,
    };

    use super::*;
    use crate::priority;

    const LONG: Duration = Duration::from_secs(30);

    #[test]
    fn a_full_channel_and_one_without_a_receiver_give_the_message_back() {
        let (sender, receiver) = bounded(2);
        assert_eq!(
            [1, 2, 3].map(|it| sender.send(it)),
            [Ok(()), Ok(()), Err(3)]
        );
        assert_eq!(receiver.receive(LONG), Some(vec![1, 2]));
        assert_eq!(receiver.receive(Duration::ZERO), Some(vec![]));
        drop(receiver);
        assert_eq!(sender.send(4), Err(4));
    }

    #[test]
    fn the_channel_ends_after_the_last_message_of_the_last_sender() {
        let (first, receiver) = unbounded();
        let second = first.clone();
        drop(first);
        thread::spawn(move || second.send(7));
        assert_eq!(receiver.receive(LONG), Some(vec![7]));
        assert_eq!(receiver.receive(LONG), None);
    }

    /// The sender is real-time too, so that a receiver that spun would never let it run again.
    #[test]
    fn a_receiver_that_preempts_the_sender_gets_every_message() {
        static STOP: AtomicBool = AtomicBool::new(false);
        let cpu = sched_getcpu().unwrap();
        let run_at = move |priority| {
            let mut only = CpuSet::new();
            only.set(cpu).unwrap();
            sched_setaffinity(Pid::from_raw(0), &only).unwrap();
            priority::set_real_time(priority);
            // SAFETY: the call takes no pointer.
            let policy = unsafe { libc::sched_getscheduler(0) } & !libc::SCHED_RESET_ON_FORK;
            assert_eq!(policy, libc::SCHED_FIFO, "this test needs root");
        };
        let ((sender, receiver), (result, finished)) = (unbounded(), std::sync::mpsc::channel());
        let receiving = thread::spawn(move || {
            run_at(priority::END_MARKERS);
            let sending = thread::spawn(move || {
                run_at(priority::SLOW_PATH);
                let numbers = (0..20_000_000).take_while(|_| !STOP.load(SeqCst));
                numbers.map(|number| sender.send(number).unwrap()).count()
            });
            let (mut received, mut rounds) = (0, 0);
            while let Some(numbers) = receiver.receive(LONG) {
                assert!(numbers.iter().zip(received..).all(|(got, due)| *got == due));
                (received, rounds) = (received + numbers.len(), rounds + 1);
                STOP.store(rounds >= 1000, SeqCst);
                thread::sleep(Duration::from_micros(20));
            }
            result.send((received, sending.join().unwrap())).unwrap();
        });
        let (received, sent) = finished.recv_timeout(LONG).expect("both threads to end");
        receiving.join().unwrap();
        assert!(sent > 0 && received == sent, "{received} of {sent}");
    }
}
