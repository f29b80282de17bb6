//! Finding the runs of zeros in a chunk of a sparse file.

use crate::wire::file::{Chunk, MAX_HOLE_BYTES};

/// File systems make no smaller hole.
const BLOCK_BYTES: usize = 4096;
static ZERO_BLOCK: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// Cuts `chunk` at block boundaries into pieces, and says of each whether it is all zeros.
pub fn split_at_holes(mut chunk: Chunk) -> impl Iterator<Item = (Chunk, bool)> {
    let is_zero = |block: &[u8]| block == &ZERO_BLOCK[..block.len()];
    std::iter::from_fn(move || {
        let first = (BLOCK_BYTES - chunk.offset as usize % BLOCK_BYTES).min(chunk.body.len());
        let (head, rest) = chunk.body.split_at(first);
        let hole = is_zero(head);
        let most = if hole { MAX_HOLE_BYTES / BLOCK_BYTES - 1 } else { usize::MAX };
        let alike = rest.chunks(BLOCK_BYTES).take(most).take_while(|it| is_zero(it) == hole);
        let length = first + alike.map(<[u8]>::len).sum::<usize>();
        let (offset, body) = (chunk.offset, chunk.body.split_to(length));
        chunk.offset += length as u64;
        let fin = chunk.fin && chunk.body.is_empty();
        (length > 0).then_some((Chunk { offset, fin, body }, hole))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_begin_on_the_files_blocks_and_fit_a_frame() {
        let mut body = vec![0; 300 << 10];
        body[4000] = 1;
        let pieces = split_at_holes(Chunk { offset: 1024, fin: true, body: body.into() });
        let found: Vec<_> = pieces.map(|(it, hole)| (it.offset >> 10, hole, it.fin)).collect();
        assert_eq!(
            found,
            [(1, true, false), (4, false, false), (8, true, false), (264, true, true)]
        );
    }
}
