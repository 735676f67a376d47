export const PART_SIZE = 8 * 1024 * 1024

export interface Part {
  readonly bytes: Buffer
  readonly isLast: boolean
}

/** Cuts content into parts of `PART_SIZE`. The last may be shorter, and comes only once `chunks` has ended well. */
export async function * splitIntoParts (chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Part> {
  let part = Buffer.alloc(0)
  let filled = 0
  for await (const chunk of chunks) {
    for (let from = 0; from < chunk.length;) {
      if (filled === PART_SIZE) {
        yield { bytes: part, isLast: false }
        part = Buffer.allocUnsafe(PART_SIZE)
        filled = 0
      }
      const piece = chunk.subarray(from, from + PART_SIZE - filled)
      const needed = filled + piece.length
      // The first part grows as needed, so that a small file costs little.
      if (needed > part.length) {
        part = Buffer.concat([part.subarray(0, filled)], Math.min(Math.max(needed, filled * 2), PART_SIZE))
      }
      part.set(piece, filled)
      filled = needed
      from += piece.length
    }
  }
  yield { bytes: part.subarray(0, filled), isLast: true }
}
