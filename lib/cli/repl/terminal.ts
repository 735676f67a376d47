import { once } from 'node:events'
import type { Session } from './session.js'

/** Runs the REPL for a person at a terminal, until they exit or the signal aborts. */
export async function runOnTerminal (session: Session, signal: AbortSignal): Promise<void> {
  const { server } = session
  // With a listener, Ctrl-C would end the process, and not only a line that is stuck in a loop.
  process.removeAllListeners('SIGINT')
  // Ctrl-Z would stop only this process, and leave the shell waiting for its parent.
  server.on('SIGTSTP', () => {})

  // Pasted lines arrive together, so they can be seen before the REPL takes them one by one.
  let unread = ''
  process.stdin.prependListener('data', (chunk) => { unread = (session.isBusy ? unread : '') + String(chunk) })
  server.prependListener('line', () => {
    unread = unread.replace(/^[^\r\n]*(?:\r\n?|\n)?/, '')
    session.nextLine = unread === '' ? undefined : unread.split(/[\r\n]/, 1)[0]
  })

  const exited = once(server, 'exit')
  session.onReady = () => { if (signal.aborted && !session.isBusy) server.close() }
  signal.addEventListener('abort', session.onReady)
  session.onReady()
  await exited
}
