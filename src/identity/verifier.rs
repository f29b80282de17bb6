//! A pool of threads that check signatures.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::PublicKey;
use crate::error::Result;
use crate::threads::spawn_thread;
use crate::wire::auth::{ALGORITHM, Login};

/// All that decides whether a signature is valid. So a verdict on it never goes out of date.
#[derive(Debug, Clone, PartialEq)]
pub struct SignedText {
    pub key: String,
    pub text: String,
    pub signature: String,
}

impl SignedText {
    /// `None` if the login names another algorithm.
    pub fn of_login(key: &str, login: &Login) -> Option<Self> {
        login.alg.eq_ignore_ascii_case(ALGORITHM).then(|| Self {
            key: key.into(),
            text: login.signed_text(),
            signature: login.sig.clone(),
        })
    }

    fn verify(&self) -> bool {
        PublicKey::parse(&self.key).is_some_and(|key| key.verifies(&self.text, &self.signature))
    }
}

/// The signatures of one request that have been checked.
#[derive(Default)]
pub struct Verdicts(Vec<(SignedText, bool)>);

impl Verdicts {
    pub fn get(&self, signed: &SignedText) -> Option<bool> {
        self.0.iter().find(|(known, _)| known == signed).map(|(_, valid)| *valid)
    }

    /// Checks it on this thread, unless it has been checked.
    pub fn is_valid(&mut self, signed: SignedText) -> bool {
        self.get(&signed).unwrap_or_else(|| {
            let valid = signed.verify();
            self.0.push((signed, valid));
            valid
        })
    }

    /// Whether `key` signed `login`. That says nothing of its age.
    pub fn signed(&mut self, key: &str, login: &Login) -> bool {
        SignedText::of_login(key, login).is_some_and(|signed| self.is_valid(signed))
    }

    pub fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }
}

/// Signatures to check, and a tag that comes back with their verdicts.
pub type VerifyJob<T> = (T, Vec<SignedText>);

pub struct Verified<T> {
    pub tag: T,
    pub verdicts: Verdicts,
    pub took: Duration,
}

/// Jobs end in any order. The caller bounds their number. Dropping this ends the threads.
pub struct VerifierPool<T> {
    jobs: Sender<VerifyJob<T>>,
    results: Receiver<Verified<T>>,
    threads: Vec<JoinHandle<()>>,
}

impl<T: Send + 'static> VerifierPool<T> {
    pub fn start(threads: usize) -> Result<Self> {
        let ((jobs, queue), (done, results)) = (unbounded(), unbounded());
        let mut pool = Self { jobs, results, threads: Vec::new() };
        for index in 0..threads {
            let (queue, done) = (queue.clone(), done.clone());
            pool.threads
                .push(spawn_thread(&format!("verify-{index}"), move || work(&queue, &done))?);
        }
        Ok(pool)
    }

    pub fn submit(&self, job: VerifyJob<T>) {
        // Fails only after a panic, which stops the hub.
        let _ = self.jobs.send(job);
    }

    pub fn results(&self) -> Receiver<Verified<T>> {
        self.results.clone()
    }

    /// From now on jobs come out of the receiver, and reach the threads through the sender.
    #[cfg(test)]
    pub fn intercept(&mut self) -> (Receiver<VerifyJob<T>>, Sender<VerifyJob<T>>) {
        let (jobs, intercepted) = unbounded();
        (intercepted, std::mem::replace(&mut self.jobs, jobs))
    }
}

impl<T> Drop for VerifierPool<T> {
    fn drop(&mut self) {
        self.jobs = unbounded().0;
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn work<T>(queue: &Receiver<VerifyJob<T>>, done: &Sender<Verified<T>>) {
    for (tag, signatures) in queue {
        let (started, mut verdicts) = (Instant::now(), Verdicts::default());
        signatures.into_iter().for_each(|signed| _ = verdicts.is_valid(signed));
        // The pool holds the receiver until this thread has ended.
        let _ = done.send(Verified { tag, verdicts, took: started.elapsed() });
    }
}
