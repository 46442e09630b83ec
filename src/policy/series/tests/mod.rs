mod parsing;
mod replies;
mod storing;
mod world;

use std::sync::atomic::AtomicU64;

fn zeros(count: usize) -> Vec<AtomicU64> {
    std::iter::repeat_with(AtomicU64::default).take(count).collect()
}
