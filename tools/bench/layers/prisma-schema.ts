const HEAD = `
generator client {
  provider = "prisma-client"
  output   = "./generated"
}

datasource db {
  provider = "postgresql"
}

enum Priority {
  low
  normal
  high
  urgent

  @@map("priority")
}

model Item {
  tenantId String @map("tenant_id")
  id       Int
  title    String
  priority Priority

  @@id([tenantId, id])
  @@map("items")
}`

/** A client's cost grows with its schema, so this has as many models as a real app. Only one is queried. */
export const MODELS = 60

function buildModel (index: number): string {
  const fields = [
    'id Int @id',
    ...Array.from({ length: 10 }, (_, field) => `field${field} String?`),
    ...index > 1 ? ['parentId Int', `parent Model${index - 1} @relation(fields: [parentId], references: [id])`] : [],
    ...index < MODELS - 1 ? [`children Model${index + 1}[]`] : []
  ]
  return `model Model${index} {\n${fields.join('\n')}\n}`
}

export const PRISMA_SCHEMA: string =
  [HEAD, ...Array.from({ length: MODELS - 1 }, (_, index) => buildModel(index + 1))].join('\n\n')
