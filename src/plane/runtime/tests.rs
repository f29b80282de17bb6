//! How an executor runs blocking work, and how it ends.

use super::*;

#[test]
fn blocking_work_returns_to_its_task_and_abandoned_work_is_forgotten() {
    for io in [Io::Auto, Io::Epoll] {
        let (results, result) = crossbeam_channel::unbounded();
        let main = || async move {
            drop(blocking(|| 1));
            let sum = blocking(|| 2).await + blocking(|| 3).await;
            while JOBS.with_borrow(|jobs| !jobs.is_empty()) {
                yield_now().await;
            }
            results.send(sum).unwrap();
        };
        Executor::start("test", io, None, main).unwrap().join();
        assert_eq!(result.try_recv(), Ok(5));
    }
}

#[test]
fn tasks_are_dropped_when_the_main_future_ends() {
    let (held, watcher) = crossbeam_channel::unbounded::<()>();
    let main = || async move {
        spawn(async move {
            sleep(Duration::from_secs(3600)).await;
            drop(held);
        });
        yield_now().await;
    };
    Executor::start("test", Io::Auto, None, main).unwrap().join();
    assert!(watcher.try_recv().unwrap_err().is_disconnected());
}

type Log = crossbeam_channel::Sender<&'static str>;

struct LogOnDrop(Log, &'static str);

impl Drop for LogOnDrop {
    fn drop(&mut self) {
        self.0.send(self.1).unwrap();
    }
}

struct PanicOnDrop;

impl Drop for PanicOnDrop {
    fn drop(&mut self) {
        panic!("on drop");
    }
}

/// What happens once the main future, beside one task and one `run_to_end`, has called `fail`.
fn ending(
    io: Io,
    fail: fn() -> futures_util::future::LocalBoxFuture<'static, ()>,
) -> Vec<&'static str> {
    let (log, logged) = crossbeam_channel::unbounded();
    let main = move || async move {
        let (task, main_alive) = (LogOnDrop(log.clone(), "task"), Rc::new(()));
        let (main_watch, _main) = (Rc::downgrade(&main_alive), LogOnDrop(log.clone(), "main"));
        spawn(async move {
            while !PANICKED.get() {
                sleep(Duration::from_millis(1)).await;
            }
            task.0.send("polled after the panic").unwrap();
        });
        drop(run_to_end(async move {
            while main_watch.strong_count() > 0 {
                sleep(Duration::from_millis(1)).await;
            }
            sleep(Duration::from_millis(5)).await;
            log.send("file I/O").unwrap();
        }));
        yield_now().await;
        fail().await;
        std::future::pending().await
    };
    let supervisor = crate::threads::Supervisor::default();
    let _entered = supervisor.enter();
    Executor::start("test", io, None, main).unwrap().thread.join().unwrap();
    assert!(supervisor.panicked().is_some());
    logged.try_iter().collect()
}

#[test]
fn a_panic_anywhere_drops_the_main_future_then_finishes_file_io_then_drops_the_tasks() {
    let failures: [fn() -> _; 7] = [
        || async { panic!("main") }.boxed_local(),
        || async { spawn(async { panic!("task") }) }.boxed_local(),
        || blocking(|| panic!("awaited")).boxed_local(),
        || async { drop(blocking(|| panic!("abandoned"))) }.boxed_local(),
        || async { drop(run_to_end(async { panic!("file I/O") })) }.boxed_local(),
        || {
            async {
                let _finished_but_never_awaited = blocking(|| panic!("unread"));
                while !JOBS.with_borrow(|jobs| matches!(jobs[0], Job::Done(_))) {
                    sleep(Duration::from_millis(1)).await;
                }
            }
            .boxed_local()
        },
        || {
            async {
                let _second_panic = PanicOnDrop;
                spawn(async { panic!("first") });
                std::future::pending().await
            }
            .boxed_local()
        },
    ];
    for io in [Io::Auto, Io::Epoll] {
        for (case, fail) in failures.into_iter().enumerate() {
            assert_eq!(ending(io, fail), ["main", "file I/O", "task"], "case {case} on {io}");
        }
    }
}

#[test]
fn a_task_may_catch_the_panic_of_its_blocking_work_and_go_on() {
    let (results, result) = crossbeam_channel::unbounded();
    let main = || async move {
        let caught = AssertUnwindSafe(blocking(|| panic!("mine"))).catch_unwind().await;
        let cause = *caught.unwrap_err().downcast::<&str>().unwrap();
        results.send((cause, blocking(|| 1).await)).unwrap();
    };
    Executor::start("test", Io::Auto, None, main).unwrap().join();
    assert_eq!(result.try_recv(), Ok(("mine", 1)));
}

#[test]
fn a_read_on_the_ring_keeps_its_buffer_through_a_panic() {
    use std::io::Write;
    let (reader, mut writer) = io::pipe().unwrap();
    let ((log, logged), (results, result)) =
        (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let main = || async move {
        let _main = LogOnDrop(log, "main");
        if on_uring() {
            let pipe = monoio::fs::File::from_std(std::os::fd::OwnedFd::from(reader).into());
            drop(run_to_end(async move {
                results.send(pipe.unwrap().read_at(Vec::with_capacity(4), 0).await.1).unwrap();
            }));
            sleep(Duration::from_millis(1)).await;
        }
        panic!("with a read in flight");
    };
    let executor = Executor::start("test", Io::Auto, None, main).unwrap();
    assert_eq!(logged.recv(), Ok("main"));
    // Under epoll there is no ring: a pool thread owns the buffer of each read.
    if executor.io() == Io::Uring {
        writer.write_all(b"late").unwrap();
        assert_eq!(result.recv().unwrap(), b"late");
    }
    executor.join();
}
