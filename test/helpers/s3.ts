import { CreateBucketCommand, ListObjectsV2Command, S3Client } from '@aws-sdk/client-s3'
import { buildApp } from 'fauxqs'

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true'

export const CREDENTIALS = { accessKeyId: 'dummy', secretAccessKey: 'dummy-secret' }

/** Everything is spelt out, so that the SDK looks nowhere else for an endpoint, a region or credentials. */
export function clientFor (t, endpoint) {
  const client = new S3Client({
    endpoint,
    region: 'us-east-1',
    credentials: { ...CREDENTIALS },
    defaultsMode: 'standard',
    forcePathStyle: true,
    maxAttempts: 1
  })
  t.teardown(() => client.destroy())
  return client
}

export function refuse (reply, status, code) {
  return reply
    .code(status)
    .type('application/xml')
    .send(`<Error><Code>${code}</Code><Message>Refused</Message></Error>`)
}

/**
 * fauxqs on loopback, with one empty bucket. `uploads` maps the ids of unfinished multipart uploads to their keys.
 * Set `intercept` to a hook that returns the reply if it takes a request over.
 */
export async function startS3 (t) {
  const server = buildApp({ logger: false })
  const s3 = { bucket: 'files', uploads: new Map(), intercept: undefined }

  server.addHook('preHandler', async (request, reply) => {
    if (await s3.intercept?.(request, reply) !== undefined || reply.sent) return reply
    // fauxqs has no ListMultipartUploads. This one gives a single upload per page, so that paging shows.
    if (request.method !== 'GET' || !('uploads' in request.query)) return
    const { prefix, 'key-marker': marker = '' } = request.query
    const [first, second] = [...s3.uploads]
      .filter(([, key]) => key.startsWith(prefix) && key > marker)
      .sort((a, b) => (a[1] < b[1] ? -1 : 1))
    const upload =
      first === undefined
        ? ''
        : `<Upload><Key>${first[1]}</Key><UploadId>${first[0]}</UploadId></Upload><NextKeyMarker>${first[1]}</NextKeyMarker>`
    return reply
      .type('application/xml')
      .send(
        `<ListMultipartUploadsResult><IsTruncated>${second !== undefined}</IsTruncated>${upload}</ListMultipartUploadsResult>`
      )
  })
  server.addHook('onSend', (request, reply, payload, done) => {
    if (reply.statusCode < 300 && request.method === 'POST' && 'uploads' in request.query) {
      s3.uploads.set(/<UploadId>(.*?)</.exec(payload)[1], request.params['*'])
    } else if (reply.statusCode < 300 && request.method !== 'PUT') s3.uploads.delete(request.query.uploadId)
    done()
  })
  t.teardown(() => server.close())

  const endpoint = await server.listen({ host: '127.0.0.1', port: 0 })
  const client = clientFor(t, endpoint)
  await client.send(new CreateBucketCommand({ Bucket: s3.bucket }))
  const keys = async () =>
    ((await client.send(new ListObjectsV2Command({ Bucket: s3.bucket }))).Contents ?? []).map(({ Key }) => Key).sort()
  return Object.assign(s3, { endpoint, client, keys })
}
