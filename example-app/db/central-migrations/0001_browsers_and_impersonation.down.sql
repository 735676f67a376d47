ALTER TABLE "sessions" DROP COLUMN "impersonation";--> statement-breakpoint
ALTER TABLE "sessions" DROP COLUMN "browser_id";
