DROP POLICY "tenancy_context_project" ON "tasks";--> statement-breakpoint
ALTER TABLE "tasks" ALTER COLUMN "project_id" DROP DEFAULT;
