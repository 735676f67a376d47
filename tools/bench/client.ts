import { Agent, get } from 'node:http'

export interface Answer {
  status: number | undefined
  body: string
}

export interface Sweep {
  port: number
  count: number
  hostOf (index: number): string
  isRight (answer: Answer, index: number): boolean
}

const CONNECTIONS = 64
const TIME_LIMIT_MS = 120_000

/** Asks once for each host, and throws at the first wrong answer. */
export async function sweep ({ port, count, hostOf, isRight }: Sweep): Promise<void> {
  const agent = new Agent({ keepAlive: true })
  let next = 0
  let timer: NodeJS.Timeout | undefined

  async function work (): Promise<void> {
    while (next < count) {
      const index = next++
      const answer = await ask(agent, port, hostOf(index))
      if (!isRight(answer, index)) {
        throw new Error(`${hostOf(index)} got a wrong answer: ${answer.status} ${answer.body}`)
      }
    }
  }

  try {
    await new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Error(`${count} requests took over ${TIME_LIMIT_MS} ms`)), TIME_LIMIT_MS)
      Promise.all(Array.from({ length: CONNECTIONS }, work)).then(resolve, reject)
    })
  } finally {
    next = count
    clearTimeout(timer)
    agent.destroy()
  }
}

function ask (agent: Agent, port: number, host: string): Promise<Answer> {
  return new Promise((resolve, reject) => {
    get({ agent, host: '127.0.0.1', port, headers: { host } }, (response) => {
      let body = ''
      response.setEncoding('utf8').on('error', reject)
      response.on('data', (text: string) => { body += text })
      response.on('end', () => resolve({ status: response.statusCode, body }))
    }).on('error', reject)
  })
}
