import { setMaxListeners } from 'node:events'
import type { FastifyBaseLogger } from 'fastify'
import type { Kernel } from '../../core/kernel.js'
import type { TransferContext, TransferProgress } from '../../core/transfer-types.js'
import { input } from '../../shared/checks.js'
import { closed, TenancyError } from '../../shared/errors.js'
import { withDeadline } from '../../shared/time.js'
import type { TransferOptions } from './types.js'

const ROLLBACK_MS = 60_000

/** A failure that could not be undone. The caller must learn of it even if it aborted the call. */
export class RollbackError extends TenancyError {
  constructor (message: string, cause: unknown) {
    super('TRANSFER_FAILED', message, { cause })
  }
}

/** Runs the plugin's calls: it checks their common options, counts them as pending work, and aborts them at close. */
export class Calls {
  readonly #kernel: Kernel
  readonly #log: FastifyBaseLogger
  readonly #running = new Map<AbortController, Promise<unknown>>()
  #isClosing = false

  constructor (kernel: Kernel, log: FastifyBaseLogger) {
    this.#kernel = kernel
    this.#log = log
  }

  /** `flags` are the boolean options that this call has besides `dryRun`. */
  async run<Options extends TransferOptions, T> (
    name: string,
    options: Options,
    flags: ReadonlyArray<keyof Options & string>,
    work: (context: TransferContext) => Promise<T>
  ): Promise<T> {
    input.keys(`The options of ${name}()`, options, ['signal', 'onProgress', 'dryRun', ...flags])
    for (const flag of ['dryRun' as const, ...flags]) input.boolean(flag, options[flag] ?? false)
    const { signal, onProgress } = options
    input.optionalFunction('onProgress', onProgress)
    input.optionalSignal('signal', signal)
    signal?.throwIfAborted()
    if (this.#isClosing) throw closed()

    const controller = new AbortController()
    setMaxListeners(0, controller.signal)
    const onAbort = (): void => controller.abort(signal?.reason)
    signal?.addEventListener('abort', onAbort)
    const context = { signal: controller.signal, report: this.#createReporter(onProgress) }
    const { scopes, work: pending } = this.#kernel
    // The caller's own tenant and contexts must have no effect on what is read or written.
    const result = scopes.detach(async () => await pending.track(() => work(context)))
    this.#running.set(controller, result)
    try {
      return await result
    } catch (cause) {
      if (controller.signal.aborted && !(cause instanceof RollbackError)) throw controller.signal.reason
      throw cause instanceof TenancyError ? cause : new TenancyError('TRANSFER_FAILED', `${name}() failed`, { cause })
    } finally {
      this.#running.delete(controller)
      signal?.removeEventListener('abort', onAbort)
    }
  }

  /** Aborts every call, and refuses new ones. */
  close (): void {
    this.#isClosing = true
    for (const controller of this.#running.keys()) controller.abort(closed())
  }

  /** Waits while aborted calls undo their work, which may take longer than the app's grace period. */
  async waitUntilStopped (): Promise<void> {
    const late = (): Error => new Error(`It did not stop in ${ROLLBACK_MS} ms`)
    await withDeadline(Promise.allSettled(this.#running.values()), ROLLBACK_MS, late)
      .catch((err: unknown) => this.#log.error({ err }, 'gave up waiting for an aborted transfer to undo its work'))
  }

  #createReporter (onProgress: TransferOptions['onProgress']): TransferContext['report'] {
    let hasFailed = false
    const call = async (progress: TransferProgress): Promise<unknown> => await onProgress?.(progress)
    return (progress) => {
      if (onProgress === undefined) return
      call(progress).catch((err: unknown) => {
        if (!hasFailed) this.#log.warn({ err }, 'the onProgress function of a transfer failed')
        hasFailed = true
      })
    }
  }
}
