import type { TransferContext, TransferProgress } from '../../core/transfer-types.js'

const REPORT_EVERY_BYTES = 1024 * 1024

/** Passes the chunks on. It reports their total at the start and after each megabyte, and stops at an abort. */
export async function * reportBytes<Chunk extends Uint8Array> (
  chunks: AsyncIterable<Chunk>,
  progress: TransferProgress,
  context: TransferContext,
  bytesBefore: number = 0
): AsyncGenerator<Chunk> {
  let bytes = bytesBefore
  let reported = bytes
  context.report({ ...progress, bytes })
  for await (const chunk of chunks) {
    context.signal.throwIfAborted()
    bytes += chunk.length
    if (bytes - reported >= REPORT_EVERY_BYTES) {
      reported = bytes
      context.report({ ...progress, bytes })
    }
    yield chunk
  }
}
