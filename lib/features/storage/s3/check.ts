import { TenancyError } from '../../../shared/errors.js'
import { getHttpStatus, isNamed, type Bucket } from './bucket.js'
import { isEmpty } from './list.js'

// Shorter than the ten seconds that Fastify gives a plugin, because Fastify's timeout error would not name the cause.
const BOOT_TIMEOUT = 5000

/**
 * Checks the bucket by listing it. Without the right to list, S3 answers 403 for a missing file, and HeadBucket's
 * errors give no reason.
 */
export async function checkBucket (bucket: Bucket): Promise<void> {
  try {
    await isEmpty(bucket, bucket.prefix, Math.min(bucket.timeout, BOOT_TIMEOUT))
  } catch (cause) {
    throw new TenancyError('BAD_OPTION', describeFailure(`"${bucket.name}"`, cause), { cause })
  }
}

function describeFailure (name: string, error: unknown): string {
  const status = getHttpStatus(error)
  if (isNamed(error, 'NoSuchBucket')) {
    return `The bucket ${name} does not exist. Create it, or correct the option bucket`
  }
  if (isNamed(error, 'CredentialsProviderError')) {
    return `The client of the bucket ${name} has no credentials. Give the S3Client some`
  }
  if (status === 301 || isNamed(error, 'AuthorizationHeaderMalformed')) {
    return `The bucket ${name} is in another region. Correct the client's region`
  }
  if (status === 401 || status === 403 || isNamed(error, 'ExpiredToken', 'InvalidToken')) {
    return `S3 refused the client's credentials for the bucket ${name}. Check them, and that they allow s3:ListBucket`
  }
  return (
    `The bucket ${name} cannot be reached. ` +
    "Check the client's endpoint, region and forcePathStyle, and that the server is up"
  )
}
