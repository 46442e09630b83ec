//! What `disk /PATH max_size=SIZE` derives from a disk's size.

const MIB: u64 = 1 << 20;

/// The size of `keys_zone`. A node takes 128 bytes, so this holds a full disk of entries that
/// average 128 KiB. With smaller ones nginx evicts by their number before the disk is full.
pub fn index_bytes(max_size: Option<u64>) -> u64 {
    max_size.map_or(64 * MIB, |size| (size / 1024).next_multiple_of(MIB).max(8 * MIB))
}

/// `min_free` for a disk without `max_size`, on a file system of `capacity` bytes.
pub fn min_free_bytes(capacity: Option<u64>) -> u64 {
    capacity.map_or(64 * MIB, |bytes| (bytes / 20).min(1024 * MIB))
}

/// What a `disk` line says of the disk's share of the keys.
#[derive(Clone, Copy)]
pub enum Share {
    Weight(u32),
    MaxSize(u64),
    Unstated,
}

/// The weights of a pool's disks. A size counts in mebibytes, and a disk that states nothing gets
/// the mean of the sizes, or 1 if there are none. Placement depends on this, so it cannot change.
pub fn weights(shares: &[Share]) -> Vec<u32> {
    let of_size = |bytes: u64| u32::try_from(bytes / MIB).unwrap_or(u32::MAX).max(1);
    let (count, sum) = shares.iter().fold((0, 0), |(count, sum), share| match *share {
        Share::MaxSize(bytes) => (count + 1, sum + u64::from(of_size(bytes))),
        _ => (count, sum),
    });
    let mean = sum.checked_div(count).unwrap_or(1) as u32;
    let weight = |share: &Share| match *share {
        Share::Weight(weight) => weight,
        Share::MaxSize(bytes) => of_size(bytes),
        Share::Unstated => mean,
    };
    shares.iter().map(weight).collect()
}

/// The threads that each disk of a pool gets in a worker, unless `threads` says otherwise.
pub fn default_threads(disks: usize) -> usize {
    (128 / disks.max(1)).clamp(2, 16)
}

#[cfg(test)]
mod tests {
    use super::Share::*;
    use super::*;

    #[test]
    fn weights_follow_sizes() {
        assert_eq!(weights(&[Unstated, Weight(3)]), [1, 3]);
        assert_eq!(weights(&[MaxSize(10 * MIB), MaxSize(30 * MIB), Unstated]), [10, 30, 20]);
        assert_eq!(weights(&[MaxSize(900 << 30), Weight(7)]), [921_600, 7]);
        assert_eq!(weights(&[MaxSize(1), MaxSize(u64::MAX)]), [1, u32::MAX]);
    }

    #[test]
    fn the_index_grows_with_the_disk() {
        assert_eq!(index_bytes(Some(MIB)), 8 * MIB);
        assert_eq!(index_bytes(Some(900 << 30)), 900 * MIB);
        assert_eq!(index_bytes(None), 64 * MIB);
    }

    #[test]
    fn a_small_file_system_keeps_most_of_its_room() {
        assert_eq!(min_free_bytes(Some(100 * MIB)), 5 * MIB);
        assert_eq!(min_free_bytes(Some(1 << 40)), 1024 * MIB);
    }

    #[test]
    fn many_disks_get_fewer_threads_each() {
        assert_eq!([1, 8, 16, 256].map(default_threads), [16, 16, 8, 2]);
    }
}
