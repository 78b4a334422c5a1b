//! Interleaved rounds. A machine's speed drifts, so contenders take turns and are compared round
//! by round.

use std::time::{Duration, Instant};

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local!(static RUNTIME: tokio::runtime::Runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());
    RUNTIME.with(|runtime| runtime.block_on(future))
}

pub(crate) async fn timed(work: impl Future) -> Duration {
    let started = Instant::now();
    work.await;
    started.elapsed()
}

pub(crate) fn percentile<T: PartialOrd + Copy>(mut samples: Vec<T>, percent: usize) -> T {
    samples.sort_by(|left, right| left.partial_cmp(right).unwrap());
    samples[(samples.len() * percent / 100).min(samples.len() - 1)]
}

/// A name, and one round of its work, which gives the ns an operation took.
pub(crate) type Contender<'a> = (&'static str, Box<dyn Fn() -> f64 + 'a>);

/// Prints each contender's median, and how many times as fast as it the first one is.
pub(crate) fn compare(title: &str, rounds: usize, contenders: &[Contender<'_>]) {
    let round = |number: usize| {
        let mut times = vec![0.0; contenders.len()];
        for turn in (0..contenders.len()).map(|turn| (turn + number) % contenders.len()) {
            times[turn] = contenders[turn].1();
        }
        times
    };
    let rounds: Vec<_> = (0..=rounds).map(round).skip(1).collect();
    println!("\n{title}");
    for (index, (name, _)) in contenders.iter().enumerate() {
        let nanos = percentile(rounds.iter().map(|times| times[index]).collect(), 50);
        let ratio = percentile(rounds.iter().map(|times| times[index] / times[0]).collect(), 50);
        print_row(name, nanos, contenders[0].0, ratio);
    }
}

/// `first` is `ratio` times as fast as `name`.
pub(crate) fn print_row(name: &str, nanos: f64, first: &str, ratio: f64) {
    println!("  {name:<38} {nanos:>9.1} ns {:>9.3} Mop/s   {first} is {ratio:.2}x", 1e3 / nanos);
}
