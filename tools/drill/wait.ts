import { setTimeout as sleep } from 'node:timers/promises'

/** Resolves to whether the condition came true in time. */
export async function waitFor (
  condition: () => boolean | Promise<boolean>,
  ms: number,
  pauseMs: number = 20
): Promise<boolean> {
  const deadline = performance.now() + ms
  while (!await condition()) {
    if (performance.now() > deadline) return false
    await sleep(pauseMs)
  }
  return true
}
